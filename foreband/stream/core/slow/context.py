"""The long history of each series and its covariates, which only slow members read.

It is a ring buffer into which every origin's window is copied. So it has the readings as they
stood when they left the window, after cleaning and any late repairs.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import HUGE, Floats, Integers, Singles
from foreband.jit import kernel


class Context(NamedTuple):
    """The ring buffers. Slot `s` has the place `s % length`."""

    values: Singles
    """[series, length, 1 + covariates] The series and its covariates in their own units, with NaN
    where there is no value."""
    laps: np.ndarray
    """[series, length] `s // length` for the slot at each place. So a wrong timestamp overwrites
    one window, and not the whole history."""


class Windows(NamedTuple):
    """The newest steps at some origins, as the model inputs have them. Arrays are [origins]."""

    row: Integers
    slot: Integers
    centre: Floats
    scale: Floats
    window: Singles
    """[origins, 2, window] The standardised readings, and their mask."""
    covariates: Singles
    """[origins, covariates, 2, window + horizon] The covariates' values, and their mask."""


def initial(length: int, covariates: int) -> Context:
    """Return the empty history of one series."""
    values = np.full((1, length, 1 + covariates), np.nan, np.float32)
    return Context(values, np.zeros((1, length), np.int32))


@kernel
def write(context: Context, rows: Integers, windows: Windows, lines: Integers) -> None:
    """Copy the `windows` at the indices `lines` into the rings at `rows` [origins], in order."""
    size, length = windows.window.shape[2], context.laps.shape[1]
    for n in lines:
        values, laps, first = (
            context.values[rows[n]],
            context.laps[rows[n]],
            windows.slot[n] + 1 - size,
        )
        lap, place = first // length, first % length
        for j in range(size):
            value = windows.centre[n] + windows.scale[n] * windows.window[n, 0, j]
            is_given = windows.window[n, 1, j] > 0 and abs(value) < HUGE
            values[place, 0], laps[place] = value if is_given else np.nan, lap
            for column in range(windows.covariates.shape[1]):
                given = windows.covariates[n, column]
                values[place, 1 + column] = given[0, j] if given[1, j] > 0 else np.nan
            lap, place = (lap, place + 1) if place + 1 < length else (lap + 1, 0)


def read(context: Context, row: int, slot: int, length: int) -> Singles:
    """Return the `length` steps up to `slot`, as [1 + covariates, length] with NaN for a gap."""
    laps, places = np.divmod(np.arange(slot + 1 - length, slot + 1), context.laps.shape[1])
    return np.where(context.laps[row, places] == laps, context.values[row, places].T, np.nan)


def relaid(
    stored: dict[str, bytes], old: tuple[str, ...], new: tuple[str, ...], length: int
) -> dict[str, bytes]:
    """Return one series' stored history in a ring of `length`, and with the covariates `new`.

    It was stored with the covariates `old`. The history of any that are among both is kept.
    """
    laps = np.frombuffer(stored["laps"], np.int32).astype(np.int64)
    values = np.frombuffer(stored["values"], np.float32).reshape(len(laps), -1)
    slots, ring = laps * len(laps) + np.arange(len(laps)), initial(length, len(new))
    used = np.flatnonzero(~np.isnan(values).all(axis=1))
    used = used[slots[used].argsort()]
    places = slots[used] % length
    ring.laps[0, places], ring.values[0, places, 0] = slots[used] // length, values[used, 0]
    for name in {*old} & {*new}:
        ring.values[0, places, 1 + new.index(name)] = values[used, 1 + old.index(name)]
    return {name: array.tobytes() for name, array in ring._asdict().items()}
