"""Converts the arrays of earlier snapshots to the current layout.

Formats 1 and 2 kept every number of a ledger in single precision, with up to 24 entries for each
horizon, and both triangles of each regression's symmetric matrix. The current one has half
precision, fewer entries at long horizons, and the upper triangle alone.

Formats 1 to 3 had no ensemble. Each model kept a fixed share for the fallback, and a flag that said
whether it had given way, from which its weights now start. A corrector's ledger had a further
column, for the seasonal profile.

Some snapshots up to format 4 have a slope for each known covariate, which becomes a straight curve.
"""

import math
from functools import lru_cache

import numpy as np

from foreband.arrays import Integers, Singles
from foreband.schemas.errors import StateError
from foreband.schemas.messages import FALLBACK
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.correction.compensation import SIGNALS
from foreband.stream.core.correction.state import Plan, columns
from foreband.stream.core.ensemble.steps import PRIOR_SHAPE
from foreband.stream.core.features import response
from foreband.stream.core.features.fallback import BLEND, PATHS
from foreband.stream.core.forecaster import Forecaster, StoredSeries

_DEPTH = 24
"""The most ledger entries for one horizon in formats 1 and 2."""
_PROFILE_COLUMN = 4
"""The place of the seasonal profile in a ledger entry of format 3."""
_GAVE_WAY = 0.03
"""The odds against the fallback of a model that had given way, with which it still does."""


def upgrade(arrays: StoredSeries, forecaster: Forecaster) -> StoredSeries:
    """Convert one series' `arrays` in place, and return them. Current ones are left unchanged.

    `forecaster` must have the settings under which they were learnt. Raises `StateError` if they
    are damaged.
    """
    try:
        for name, stored in list(arrays.items()):
            key, is_corrector = name.removeprefix("model:"), name.startswith("model:")
            if stored.get("regression.response.slopes"):
                _upgrade_response(stored, forecaster)
            if "fallback.ledger.entries" in stored:
                _upgrade_features(stored, forecaster)
            elif is_corrector and "tracker.missing" not in stored:
                _upgrade_corrector(stored, forecaster.models.plan_of(key), forecaster.sizes.rings)
                if key != FALLBACK:
                    arrays |= _as_member(key, stored, forecaster)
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
        _keep_triangle(stored, "regression.", signals)


def _upgrade_response(stored: dict[str, bytes], forecaster: Forecaster) -> None:
    """Replace the covariates' standardised slopes in `stored` by curves, in place."""
    slopes = np.frombuffer(stored.pop("regression.response.slopes"), "<f8")
    newest = np.frombuffer(stored["fallback.ledger.origin"], "<i8").argmax()
    scale = np.frombuffer(stored["fallback.ledger.scale"], "<f8")[newest]
    curves = response.straight(forecaster.sizes, scale * slopes)
    stored |= {f"regression.response.{name}": x.tobytes() for name, x in curves._asdict().items()}


def _upgrade_corrector(stored: dict[str, bytes], plan: Plan, rings: Integers) -> None:
    """Convert one corrector's arrays in `stored`, in place."""
    if "ledger.entries" in stored:
        _upgrade_ledger(stored, plan, rings)
        _keep_triangle(stored, "compensation.", SIGNALS)
    else:
        entries = np.frombuffer(stored["ledger.halves"], "<u2").reshape(-1, columns(plan).end + 1)
        stored["ledger.halves"] = np.delete(entries, _PROFILE_COLUMN, axis=1).tobytes()
    for name in {"degree", "counts"}.intersection(key.removeprefix("doubt.") for key in stored):
        stored[f"surprise.{name}"] = stored[f"doubt.{name}"]
    stored["tracker.missing"] = bytes(4)
    if "tracker.size" in stored:  # the errors' size was in widths, and is in mean absolute errors
        size = np.frombuffer(stored["tracker.size"], "<f4").reshape(-1, 3).copy()
        size[:, 0] *= -2 * plan.shape[plan.reference]
        stored["tracker.size"] = size.tobytes()


def _as_member(key: str, corrector: dict[str, bytes], forecaster: Forecaster) -> StoredSeries:
    """Return the ensemble's state for a model, and for the fallback beside it."""
    ensemble = forecaster.models.ensemble
    prior = ensemble.prior(np.frombuffer(corrector.get("combination", b""), "<f4").tolist())
    gave_way = any(corrector.get("skill.gives_way", b""))
    odds = np.full(2 * len(prior), _GAVE_WAY) if gave_way else np.c_[prior, prior.clip(PRIOR_SHAPE)]
    started = {"started": b"\1"}
    member = {"prior": prior.astype("<f4").tobytes(), "odds": odds.astype("<f4").tobytes()}
    if learnt_until := corrector.get("tracker.learnt_until"):
        member["learnt_until"] = learnt_until
    return {f"member:{FALLBACK}": started, f"member:{key}": started | member}


def _upgrade_ledger(stored: dict[str, bytes], plan: Plan, rings: Integers) -> None:
    """Convert a corrector's ledger of format 1 or 2 in `stored`, in place."""
    old, new = _places(stored["ledger.origin"], rings.tobytes())
    count, levels = sum(min(h + 1, _DEPTH) for h in range(len(rings))), len(plan.levels)
    entries = np.frombuffer(stored.pop("ledger.entries"), "<f4").reshape(count, -1)[old]
    # Format 1 lacks the uncorrected forecasts. Its entries get a width of 0 below, so they are
    # scored but not learnt from.
    unknown = np.full((count, 3 + (levels if plan.is_model else 2)), np.nan, "<f4").tobytes()
    beside = np.frombuffer(stored.pop("uncorrected", unknown), "<f4").reshape(count, -1)[old]
    ends = np.cumsum([1, 1, levels, (SIGNALS + 1) * plan.compensate])
    median, width, issued, notes, textbook = np.split(entries, ends, axis=1)
    shift, stretch, _, raw = np.split(beside, [1, 2, 3], axis=1)
    parts = [
        np.where(np.isnan(shift), 0, width),
        stretch,
        issued - median,
        raw - median if plan.is_model else np.diff(raw, prepend=median),
        shift[:, : int(plan.compensate)],
        notes,
        textbook - median,
    ]
    stored["ledger.halves"] = _entries(median[:, 0], np.hstack(parts), new, rings).tobytes()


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


def _keep_triangle(stored: dict[str, bytes], prefix: str, signals: int) -> None:
    """Replace a regression's full `moments` in `stored` by their upper triangle, `products`."""
    if data := stored.pop(f"{prefix}moments", b""):
        shape = signals, signals + 1
        moments = np.frombuffer(data, "<f4").reshape(-1, math.prod(shape))
        stored[f"{prefix}products"] = moments[:, np.triu(np.ones(shape, bool)).ravel()].tobytes()
