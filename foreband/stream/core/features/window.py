"""The trailing window of each series: a ring buffer with NaN where nothing was observed."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.jit import routine
from foreband.stream.core.base.sizes import Sizes

_LONG_GAP = 3
"""The most steps that the window may advance at once without saving a copy of itself."""


class Window(NamedTuple):
    """The newest values of each series, with a copy from which a jump in time can be undone."""

    values: Floats
    """[series, window] The values in the series' units. Slot `s` lies at `s % window`."""
    newest: Integers
    """[series] The newest slot in the window, or `NEVER`."""
    before_gap: Floats
    """[series, window] `values` before the last long gap, which a wrong timestamp may have
    caused.
    """
    before_gap_newest: Integers
    """[series] `newest` before that gap."""


def initial(sizes: Sizes) -> Window:
    """Return an empty window for one series."""
    values, newest = np.full((1, sizes.window), np.nan), np.full(1, NEVER)
    return Window(values, newest, values.copy(), newest.copy())


@routine
def advance(window: Window, row: int, slot: int) -> None:
    """Make `slot` the newest slot, and mask it and any slots that were skipped.

    A `slot` that is not after the newest means that a jump in time was undone, so the values that
    the jump pushed out are restored.
    """
    skipped = slot - window.newest[row]
    if skipped <= 0:
        _go_back(window, row, slot - 1)
        skipped = 1
    elif skipped > _LONG_GAP:
        window.before_gap_newest[row] = window.newest[row]
        for place in range(window.values.shape[1]):
            window.before_gap[row, place] = window.values[row, place]
    window.newest[row] = slot
    forget(window, row, skipped)


@routine
def _go_back(window: Window, row: int, slot: int) -> None:
    """Restore the window that ends at `slot` from the copy, keeping any late readings."""
    length, kept = window.values.shape[1], window.before_gap_newest[row]
    for earlier in range(slot - length + 1, slot + 1):
        if window.newest[row] - earlier >= length:
            was_there = 0 <= kept - earlier < length
            put(
                window,
                row,
                earlier,
                window.before_gap[row, earlier % length] if was_there else np.nan,
            )


@routine
def forget(window: Window, row: int, count: int) -> None:
    """Mask the newest `count` slots by setting them to NaN."""
    length = window.values.shape[1]
    for age in range(min(count, length)):
        window.values[row, (window.newest[row] - age) % length] = np.nan


@routine
def put(window: Window, row: int, slot: int, value: float) -> None:
    """Set the value of a slot, which the caller must know to lie in the window."""
    window.values[row, slot % window.values.shape[1]] = value


@routine
def get(window: Window, row: int, slot: int) -> float:
    """Return the value of a slot up to the newest, or NaN if it is masked or too old."""
    length = window.values.shape[1]
    inside = window.newest[row] - slot < length
    return float(window.values[row, slot % length]) if inside else np.nan


@routine
def move(values: Floats, offset: float, gain: float) -> None:
    """Replace each `x` of `values` with `offset + gain * x`, in place."""
    for place in range(len(values)):
        values[place] = offset + gain * values[place]


@routine
def mask_early_outliers(window: Window, row: int, scratch: Floats) -> bool:
    """Mask the values that lie far from the window's median, and return whether there were any.

    This is for a series' first readings, which had nothing to be tested against when they came. As
    in a Hampel filter, the limit is a multiple of the median absolute deviation: 20 times that, and
    at least three times the median's size. Nothing is masked if more than a third of the values, or
    the newest, lie beyond it. `scratch` [window] is work space.
    """
    values, count = window.values[row], 0
    for value in values:
        if not np.isnan(value):
            scratch[count], count = value, count + 1
    middle = _median(scratch[:count])
    for j in range(count):
        scratch[j] = abs(scratch[j] - middle)
    reach = max(3 * abs(middle), 20 * _median(scratch[:count]))
    newest = get(window, row, window.newest[row])
    few = count >= 3 and scratch[count - 1] > reach >= scratch[count - 1 - count // 3]
    if not few or reach == 0 or abs(newest - middle) > reach:
        return False
    for place in range(len(values)):
        if abs(values[place] - middle) > reach:
            values[place] = np.nan
    return True


@routine
def _median(values: Floats) -> float:
    """Sort a few values in place by insertion, and return the middle one (the upper of two)."""
    for end in range(1, len(values)):
        j = end
        while j and values[j - 1] > values[j]:
            values[j - 1], values[j] = values[j], values[j - 1]
            j -= 1
    return float(values[len(values) // 2])


@routine
def unroll(window: Window, row: int, out: Floats) -> None:
    """Write the window to `out` [window], oldest first."""
    length = len(out)
    oldest = (window.newest[row] + 1) % length
    for place in range(oldest, length):
        out[place - oldest] = window.values[row, place]
    for place in range(oldest):
        out[place + length - oldest] = window.values[row, place]
