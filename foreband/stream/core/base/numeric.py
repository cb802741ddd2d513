"""Two small routines that compiled code uses in place of numpy's, which may allocate."""

from foreband.arrays import Floats, Singles
from foreband.jit import routine


@routine
def clamp(value: float, low: float, high: float) -> float:
    """Return the number from `low` to `high` that is nearest to `value`."""
    return min(max(value, low), high)


@routine
def copy_into(source: Floats, target: Floats | Singles) -> None:
    """Copy `source` to the start of `target`."""
    for j in range(len(source)):
        target[j] = source[j]
