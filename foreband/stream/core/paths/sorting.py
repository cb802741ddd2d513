"""An in-place sort for compiled routines, which may not allocate as numba's own sorts do."""

from foreband.arrays import Floats
from foreband.jit import routine


@routine
def sort(values: Floats) -> None:
    """Sort `values` ascending, in place, by Shellsort with the gaps of Ciura (2001)."""
    for gap in (701, 301, 132, 57, 23, 10, 4, 1):
        for start in range(gap, len(values)):
            value, j = values[start], start
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
