"""Converts the arrays of snapshots in formats 1 and 2 to the current layout.

Those formats kept every number of a ledger in single precision, with up to 24 entries for each
horizon, and both triangles of each regression's symmetric matrix. The current one has half
precision, fewer entries at long horizons, and the upper triangle alone.
"""

import math
from functools import lru_cache

import numpy as np

from foreband.arrays import Integers, Singles
from foreband.schemas.errors import StateError
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.correction.compensation import SIGNALS
from foreband.stream.core.correction.state import Plan
from foreband.stream.core.features.fallback import BLEND, PATHS
from foreband.stream.core.forecaster import Forecaster, StoredSeries

_DEPTH = 24
"""The most ledger entries for one horizon in formats 1 and 2."""


def upgrade(arrays: StoredSeries, forecaster: Forecaster) -> StoredSeries:
    """Convert one series' `arrays` in place, and return them. Current ones are left unchanged.

    `forecaster` must have the settings under which they were learnt. Raises `StateError` if they
    are damaged.
    """
    try:
        for name, stored in arrays.items():
            if "fallback.ledger.entries" in stored:
                _upgrade_features(stored, forecaster)
            elif "ledger.entries" in stored:
                plan = forecaster.models.plan_of(name.removeprefix("model:"))
                _upgrade_corrector(stored, plan, forecaster.sizes.rings)
    except (KeyError, ValueError) as error:
        raise StateError(f"the state is damaged: {error}") from None
    return arrays


def _upgrade_features(stored: dict[str, bytes], forecaster: Forecaster) -> None:
    """Convert the fallback's ledger and regressions in `stored`, in place."""
    old, new = _places(stored["fallback.ledger.origin"], forecaster.sizes.rings.tobytes())
    paths = np.frombuffer(stored.pop("fallback.ledger.entries"), "<f4").reshape(-1, PATHS)[old]
    apart = paths[:, :BLEND] - paths[:, BLEND:]
    entries = _entries(paths[:, BLEND], apart, new, forecaster.sizes.rings)
    stored["fallback.ledger.halves"] = entries.tobytes()
    if "regression.moments" in stored:
        signals = forecaster.features.state.regression.weights.shape[2]
        examples = np.frombuffer(stored.pop("regression.examples"), "<f4")
        stored["regression.pending"] = halves.of(examples).tobytes()
        _keep_triangle(stored, "regression.", "<f4", signals)
        _keep_triangle(stored, "regression.response.", "<f8", len(forecaster.settings.known))


def _upgrade_corrector(stored: dict[str, bytes], plan: Plan, rings: Integers) -> None:
    """Convert one corrector's ledger and compensation in `stored`, in place."""
    old, new = _places(stored["ledger.origin"], rings.tobytes())
    count, levels = sum(min(h + 1, _DEPTH) for h in range(len(rings))), len(plan.levels)
    entries = np.frombuffer(stored.pop("ledger.entries"), "<f4").reshape(count, -1)[old]
    # Format 1 lacks the uncorrected forecasts. Its entries get a width of 0 below, so they are
    # scored but not learnt from.
    unknown = np.full((count, 3 + (levels if plan.is_model else 2)), np.nan, "<f4").tobytes()
    beside = np.frombuffer(stored.pop("uncorrected", unknown), "<f4").reshape(count, -1)[old]
    ends = np.cumsum([1, 1, levels, (SIGNALS + 1) * plan.compensate])
    median, width, issued, notes, textbook = np.split(entries, ends, axis=1)
    shift, stretch, profile, raw = np.split(beside, [1, 2, 3], axis=1)
    columns = [
        np.where(np.isnan(shift), 0, width),
        stretch,
        profile - median,
        issued - median,
        raw - median if plan.is_model else np.diff(raw, prepend=median),
        shift[:, : int(plan.compensate)],
        notes,
        textbook - median,
    ]
    stored["ledger.halves"] = _entries(median[:, 0], np.hstack(columns), new, rings).tobytes()
    _keep_triangle(stored, "compensation.", "<f4", SIGNALS)


@lru_cache(maxsize=64)  # most series of a fleet are at one of a few origins
def _places(origins: bytes, rings: bytes) -> tuple[Integers, Integers]:
    """Return the old and the new ledger index of each unscored forecast that both layouts keep."""
    origin = np.frombuffer(origins, "<i8")[:, None]
    stride, first, length = np.frombuffer(rings, np.int64).reshape(-1, 3).T
    ahead = np.arange(len(stride)) + 1
    old_stride, old_length = -(-ahead // _DEPTH), np.minimum(ahead, _DEPTH)
    kept = (origin + ahead > origin.max()) & (origin % np.lcm(stride, old_stride) == 0)
    old = old_length.cumsum() - old_length + origin // old_stride % old_length
    return old[kept], (first + origin // stride % length)[kept]


def _entries(anchors: Singles, rest: Singles, places: Integers, rings: Integers) -> Halves:
    """Return a ledger's entries with the given ones at `places`, and all others empty."""
    shape = rings[:, ledger.LENGTH].sum(), ledger.FIRST_HALF + rest.shape[1]
    entries = np.full(shape, ledger.EMPTY, np.uint16)
    entries[places] = np.hstack([anchors[:, None].copy().view(np.uint16), halves.of(rest)])
    return entries


def _keep_triangle(stored: dict[str, bytes], prefix: str, kind: str, signals: int) -> None:
    """Replace a regression's full `moments` in `stored` by their upper triangle, `products`."""
    if data := stored.pop(f"{prefix}moments", b""):
        shape = signals, signals + 1
        moments = np.frombuffer(data, kind).reshape(-1, math.prod(shape))
        stored[f"{prefix}products"] = moments[:, np.triu(np.ones(shape, bool)).ravel()].tobytes()
