"""IEEE 754 half-precision floats ("halves"), stored as their 16 bits to save memory.

Numba has no float16 on a CPU, so compiled code converts them with these functions.
"""

import numpy as np
from numpy.typing import NDArray

from foreband.jit import routine

Halves = NDArray[np.uint16]
"""An array of half-precision floats, each held as its bit pattern."""

ROUNDING = 2.0**-11
"""The largest relative error of rounding to a half, within its normal range."""
LARGEST = 65504.0
"""The largest finite half."""
_LEAST_NORMAL, _LEAST = 2.0**-14, 2.0**-24
"""The smallest positive normal half, and the smallest subnormal one."""
_SHIFT, _REBIAS, _SIGN = 13, (127 - 15) << 10, 0x8000
"""The mantissa bits that a float32 has beyond a half's, the difference of their exponent biases
(shifted into place), and a half's sign bit.
"""


@routine
def pack(value: float) -> int:
    """Return the bits of the finite half that is nearest to `value`.

    >>> int(pack(-0.1)) == np.float16(-0.1).view(np.uint16), unpack(pack(1e9))
    (np.True_, 65504.0)
    """
    size = min(abs(value), LARGEST)
    normal = (np.int64(np.float32(size).view(np.int32)) + (1 << _SHIFT - 1) >> _SHIFT) - _REBIAS
    bits = np.int64(size / _LEAST + 0.5) if size < _LEAST_NORMAL else normal
    return int(bits | _SIGN * (value < 0))


@routine
def unpack(half: int) -> float:
    """Return the value of a finite half, given its bits."""
    bits = np.int64(half) & _SIGN - 1
    normal = np.float64(np.int32(bits + _REBIAS << _SHIFT).view(np.float32))
    size = bits * _LEAST if bits < 1 << 10 else normal
    return float(-size if np.int64(half) & _SIGN else size)


@routine
def put(values: np.ndarray, anchor: float, out: Halves) -> None:
    """Pack the difference of each of `values` from `anchor` into the start of `out`."""
    for j in range(len(values)):
        out[j] = pack(values[j] - anchor)


@routine
def get(halves: Halves, anchor: float, out: np.ndarray) -> None:
    """Fill `out` with `anchor` plus each of the first halves. This is the inverse of `put`."""
    for j in range(len(out)):
        out[j] = anchor + unpack(halves[j])


def of(values: np.ndarray) -> Halves:
    """Return a whole array packed as halves, for use outside compiled code. NaN becomes zero."""
    return np.asarray(np.nan_to_num(values).clip(-LARGEST, LARGEST), np.float16).view(np.uint16)
