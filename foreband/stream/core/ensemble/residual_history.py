"""Keeps a model's recent errors, for a compensator that forecasts the next ones.

They are the errors of its own median one step ahead, before any correction. The compensator's
forecast is trusted as far as its earlier ones came true, so one with no skill does no harm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.stream.core.features.origins import Origins

KEPT = 120
"""The number of errors that are kept."""
_FURTHEST = 10.0
"""The limit on an error, in deviations of the window."""
_PRIOR_COUNT = 5.0
"""Trust starts as if this many forecasts, each the size of a usual error, had been of no use."""

ErrorForecaster = Callable[[Floats, int], Floats]
"""A function from errors, oldest first, to so many errors to come. NaN is a gap or no opinion."""


class ResidualHistory(NamedTuple):
    """The errors of one model on each series, and the record of their forecasts."""

    slot: Integers
    """[series] The slot of the newest origin."""
    recent: Floats
    """[series, KEPT] Each reading less its median, in the series' units, up to that slot."""
    median: Floats
    expected: Floats
    """[series] The median and the error that were forecast for the slot after it, or NaN."""
    evidence: Floats
    """[series, 2] Decayed sums of the expected error times the real one, and times itself."""


def initial() -> ResidualHistory:
    """Return the state of one series that the model has not forecast."""
    return ResidualHistory(
        slot=np.full(1, NEVER),
        recent=np.full((1, KEPT), np.nan),
        median=np.full(1, np.nan),
        expected=np.full(1, np.nan),
        evidence=np.zeros((1, 2)),
    )


def compensate(
    state: ResidualHistory,
    origins: Origins,
    medians: Floats,
    answered: Flags,
    error_forecast: Singles,
    error_forecaster: ErrorForecaster | None,
) -> Singles:
    """Note each origin's error, and return the shifts [origins, horizon] to add to the answer.

    `medians` [origins] are in the series' units, and the rest is standardised.
    `error_forecaster` fills `error_forecast` [origins, horizon]. In a replay there is none, and
    that holds what it said the first time.
    """
    shifts, ahead = np.zeros_like(error_forecast), np.arange(1, error_forecast.shape[1] + 1)
    for n, row in enumerate(origins.row.tolist()):
        if state.slot[row] == NEVER and not answered[n]:
            continue
        scale = origins.scale[n]
        _note(state, row, int(origins.slot[n]), origins.outcome[n], scale)
        if not answered[n]:
            continue
        if error_forecaster:
            error_forecast[n] = _standardised(
                error_forecaster(state.recent[row], len(ahead)), scale
            )
        state.median[row] = medians[n]
        if np.isfinite(error_forecast[n]).all():
            state.expected[row] = scale * error_forecast[n, 0]
            # Only the first step is ever checked, so the distrust compounds over the later ones.
            shifts[n] = error_forecast[n] * _trust(state, row, scale) ** ahead
    return shifts


def _note(state: ResidualHistory, row: int, slot: int, outcome: float, scale: float) -> None:
    passed, recent = min(abs(slot - int(state.slot[row])), KEPT), state.recent[row]
    recent[: KEPT - passed] = recent[passed:]
    recent[KEPT - passed :] = np.nan
    if passed == 1:
        recent[-1] = outcome - state.median[row]
        pair = _standardised(np.array([recent[-1], state.expected[row]]), scale)
        if np.isfinite(pair).all():
            state.evidence[row] = state.evidence[row] * (1 - 1 / KEPT) + pair[1] * pair
    state.slot[row], state.median[row], state.expected[row] = slot, np.nan, np.nan


def _trust(state: ResidualHistory, row: int, scale: float) -> float:
    """Return the slope of the real errors on the expected ones, within 0 and 1."""
    agreement, size = state.evidence[row]
    if agreement <= 0:
        return 0.0
    errors = _standardised(state.recent[row], scale)
    usual = np.nansum(errors**2) / max(np.isfinite(errors).sum(), 1)
    return min(float(agreement / (size + _PRIOR_COUNT * usual)), 1.0)


def _standardised(errors: Floats, scale: float) -> Floats:
    return np.asarray(errors.clip(-_FURTHEST * scale, _FURTHEST * scale) / scale)
