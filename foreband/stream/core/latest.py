"""Each series' latest forecast, kept so that it can be issued again without a reading."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles

_KEY_BYTES = 128


class Latest(NamedTuple):
    """Each series' latest forecast, with what is needed to ask the models about it again."""

    slot: Integers
    """[series] The slot of its origin, or `NEVER` before the first forecast."""
    quantiles: Floats
    """[series, horizon, levels] The quantiles that were published; see `Issued.undisturbed`."""
    raw: Singles
    """[series, horizon, levels] The standardised answer of the setting `model`, or NaN. Like the
    next array and `inputs`, it is kept only if asking again could give another answer."""
    others: Singles
    """[series, 1 + members, horizon, levels] The same for the fallback and each of the `members`.
    It is empty if there are no members."""
    centre: Floats
    scale: Floats
    resolution: Floats
    """[series] As in `Origins`."""
    key: np.ndarray
    """[series, bytes] The key of the first model that took part, padded with zeros. It is empty if
    the fallback served alone."""
    weights: Singles
    absent: Flags
    """[series, places] Each member's mean weight, and whether it was absent. See `Chosen`."""
    warm: Flags
    warnings: Integers
    """[series] As in `Issued`."""
    inputs: Singles
    """[series, numbers] The model inputs end to end, without the future covariates."""


class Revisions(NamedTuple):
    """The record of how each series' latest forecast has been revised."""

    slot: Integers
    """[series] The slot of the origin that the other arrays refer to."""
    number: Integers
    """[series] The number of the newest revision."""
    first: Integers
    """[series] The slot of that revision's first target."""
    median: Floats
    """[series, horizon] Its medians, from the step after the origin on."""


class GateMarks(NamedTuple):
    """Which gates a series has had. Times are milliseconds since 1970."""

    since: Integers
    """[series] The wall clock at its first forecast. Earlier gates belong to its history."""
    in_history: Integers
    by_clock: Integers
    """[series] The newest gate that has been issued before `since`, and the newest after it."""


def initial(horizon: int, levels: int, numbers: int, members: int) -> Latest:
    """Return the state of one series with no forecast. Its model inputs have `numbers` in all."""
    kept = horizon if numbers else 0
    return Latest(
        slot=np.full(1, NEVER),
        quantiles=np.zeros((1, horizon, levels)),
        raw=np.zeros((1, kept, levels), np.float32),
        others=np.full((1, members and 1 + members, kept, levels), np.nan, np.float32),
        centre=np.zeros(1),
        scale=np.ones(1),
        resolution=np.ones(1),
        key=np.zeros((1, _KEY_BYTES), np.uint8),
        weights=np.zeros((1, 2 + members), np.float32),
        absent=np.zeros((1, 2 + members), bool),
        warm=np.zeros(1, bool),
        warnings=np.zeros(1, np.int64),
        inputs=np.zeros((1, numbers), np.float32),
    )


def initial_revisions(horizon: int) -> Revisions:
    """Return the record of one series that has had no revision."""
    return Revisions(
        np.full(1, NEVER), np.zeros(1, np.int64), np.full(1, NEVER), np.zeros((1, horizon))
    )


def initial_marks() -> GateMarks:
    """Return the marks of one series that has had no forecast."""
    return GateMarks(*np.full((3, 1), NEVER))


def padded(key: str) -> np.ndarray:
    """Return a model's key as `Latest.key` holds it."""
    return np.frombuffer(key.encode().ljust(_KEY_BYTES, b"\0"), np.uint8)


def key_of(state: Latest, row: int) -> str:
    """Return the text of one series' `Latest.key`."""
    return bytes(state.key[row]).rstrip(b"\0").decode()
