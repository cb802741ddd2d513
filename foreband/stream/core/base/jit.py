"""Just-in-time compilation of the hot loops, with a cache on disk."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from foreband import arrays

_config: Any = numba.config
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _cache_folder() -> str:
    # Numba checks only a function's own file for changes, not the files of what it calls, so a
    # cache shared between two versions of the core would run stale code.
    paths = [Path(arrays.__file__), *sorted(Path(__file__).parents[1].rglob("*.py"))]
    sources = b"".join(path.read_bytes() for path in paths)
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    root = _config.CACHE_DIR or Path(home, "foreband", "kernels")
    return str(Path(root, hashlib.sha256(sources).hexdigest()[:16]))


_CACHE_FOLDER = _cache_folder()


def _compiler(**options: Any) -> Callable[[_Function], _Function]:
    def compile_on_first_use(function: _Function) -> _Function:
        usual, _config.CACHE_DIR = _config.CACHE_DIR, _CACHE_FOLDER
        try:
            return cast(_Function, numba.njit(error_model="numpy", **options)(function))
        finally:
            _config.CACHE_DIR = usual

    return compile_on_first_use


kernel = _compiler(cache=True, nogil=True)
"""A loop over a batch, called from Python. It is compiled once and kept on disk."""

routine = _compiler(_nrt=False, no_cfunc_wrapper=True, forceinline=True)
"""A function on one row. It may not allocate, which spares it all reference counting. It is
inlined, since a call would pass on every array of the state, which costs more than the work."""

vector_routine = _compiler(_nrt=False, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})
"""A routine whose sums may be reordered, so that they use vector instructions."""


@routine
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@routine
def copy_into(source: arrays.Floats, target: arrays.Floats | arrays.Singles) -> None:
    """Fill the start of `target`. Assigning to a slice may allocate, which a routine may not."""
    for j in range(len(source)):
        target[j] = source[j]
