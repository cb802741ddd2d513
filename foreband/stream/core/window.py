"""The trailing window of each series: a ring, with NaN where nothing was observed."""

from typing import NamedTuple

import numpy as np

from foreband.stream.core.compiled import NEVER, Floats, Integers, routine
from foreband.stream.core.sizes import Sizes


class Window(NamedTuple):
    values: Floats
    """[series, window] Slot `s` lies at `s % window`."""
    newest: Integers


def initial(sizes: Sizes) -> Window:
    return Window(values=np.full((1, sizes.window), np.nan), newest=np.full(1, NEVER))


@routine
def advance(window: Window, row: int, slot: int) -> None:
    """Move on to `slot`, which starts out unobserved like every slot that was skipped."""
    skipped = slot - window.newest[row]
    window.newest[row] = slot
    forget(window, row, skipped)


@routine
def forget(window: Window, row: int, count: int) -> None:
    """Mask the newest `count` slots."""
    length = window.values.shape[1]
    for age in range(min(count, length)):
        window.values[row, (window.newest[row] - age) % length] = np.nan


@routine
def put(window: Window, row: int, slot: int, value: float) -> None:
    """Set a slot that lies in the window."""
    window.values[row, slot % window.values.shape[1]] = value


@routine
def shift(window: Window, row: int, by: float) -> None:
    for place in range(window.values.shape[1]):
        window.values[row, place] += by


@routine
def unroll(window: Window, row: int, out: Floats) -> None:
    """Write the window to `out` [window], oldest first."""
    length = len(out)
    oldest = (window.newest[row] + 1) % length
    for place in range(oldest, length):
        out[place - oldest] = window.values[row, place]
    for place in range(oldest):
        out[place + length - oldest] = window.values[row, place]
