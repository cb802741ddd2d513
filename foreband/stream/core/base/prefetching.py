"""Software prefetching, which loads the next series' state while the CPU works on this one.

The state of many series is far larger than any CPU cache, and one reading touches a hundred places
in it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from foreband.jit import routine

_LINE_BYTES = 64
_FOR_WRITING, _KEEP_NEAR, _DATA = 1, 3, 1
"""The arguments of `llvm.prefetch`: for writing, with the highest locality, into the data cache."""


@routine
def prefetch(array: NDArray[Any], index: int) -> None:
    """Start loading `array[index]` into the CPU cache. This changes nothing, and cannot fault."""
    start = array.ctypes.data + index * array.strides[0]
    for offset in range(0, array.strides[0] + _LINE_BYTES - 1, _LINE_BYTES):
        _prefetch_line(start + offset)


def _type_and_generate(_: Any, address: Any) -> Any:
    """Define a numba intrinsic that prefetches the cache line at an integer address."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        hints = [ir.IntType(32)(hint) for hint in (_FOR_WRITING, _KEEP_NEAR, _DATA)]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (pointer, *hints)])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [pointer, *hints])

    return types.void(types.intp), generate


_prefetch_line: Any = intrinsic(_type_and_generate)
