"""Half-precision floats, held as their bits. Numba has no such type on a CPU."""

import numpy as np
from numpy.typing import NDArray

from foreband.stream.core.base.jit import routine

Halves = NDArray[np.uint16]

ROUNDING = 2.0**-11
"""The most by which a half is off, as a share of its size."""
LARGEST = 65504.0
_LEAST_NORMAL, _LEAST = 2.0**-14, 2.0**-24
_SHIFT, _REBIAS, _SIGN = 13, (127 - 15) << 10, 0x8000


@routine
def pack(value: float) -> int:
    """The nearest finite half.

    >>> int(pack(-0.1)) == np.float16(-0.1).view(np.uint16), unpack(pack(1e9))
    (np.True_, 65504.0)
    """
    size = min(abs(value), LARGEST)
    normal = (np.int64(np.float32(size).view(np.int32)) + (1 << _SHIFT - 1) >> _SHIFT) - _REBIAS
    bits = np.int64(size / _LEAST + 0.5) if size < _LEAST_NORMAL else normal
    return int(bits | _SIGN * (value < 0))


@routine
def unpack(half: int) -> float:
    bits = np.int64(half) & _SIGN - 1
    normal = np.float64(np.int32(bits + _REBIAS << _SHIFT).view(np.float32))
    size = bits * _LEAST if bits < 1 << 10 else normal
    return float(-size if np.int64(half) & _SIGN else size)


@routine
def put(values: np.ndarray, anchor: float, out: Halves) -> None:
    """Fill the start of `out` with how far each of `values` lies from `anchor`."""
    for j in range(len(values)):
        out[j] = pack(values[j] - anchor)


@routine
def get(halves: Halves, anchor: float, out: np.ndarray) -> None:
    """The inverse of `put`, for as many as `out` holds."""
    for j in range(len(out)):
        out[j] = anchor + unpack(halves[j])


def of(values: np.ndarray) -> Halves:
    """`pack` for a whole array. NaN becomes zero."""
    return np.asarray(np.nan_to_num(values).clip(-LARGEST, LARGEST), np.float16).view(np.uint16)
