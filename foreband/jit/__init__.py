"""Just-in-time compilation of the numerical loops with Numba, and a cache of the machine code.

A `kernel` is a loop over a batch, and is called from Python. A `routine` is a part of such a loop,
and is compiled into each kernel that calls it.

Both are built on Numba's compiler rather than on `numba.njit`, which would optimise each of some
two hundred routines again in every caller, and pass each of the state's arrays separately in every
call. That is why pyproject.toml holds Numba to one minor version.

>>> @routine
... def square(value):
...     return value * value
>>> square(3.0)  # From Python, a routine is an ordinary function.
9.0
"""

from foreband.jit.cache import cache_folder
from foreband.jit.kernels import is_compiling, kernel
from foreband.jit.routines import routine, vector_routine

__all__ = ["cache_folder", "is_compiling", "kernel", "routine", "vector_routine"]
