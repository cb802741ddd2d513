"""The constant parameters and the work arrays of the compiled functions in this package."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.paths.copula import ORDER
from foreband.stream.core.paths.level_offsets import newton_gains
from foreband.stream.core.paths.marginals import log_odds

DRAWS = 256
"""The number of simulated paths from which the distribution of a total is estimated."""
_RANKS = (6, 25, 64, 128, 191, 230, 249)
"""The order statistics of the draws that summarise a total's distribution. They lie at about 2.5%,
10%, 25%, 50%, 75%, 90% and 97.5%."""


class Plan(NamedTuple):
    """The settings for one kind of forecast, in a form that compiled functions can take."""

    levels: Floats
    odds: Floats
    """[levels] The log-odds of `levels`."""
    gains: Floats
    """[levels] The factor on each level's learning rate."""
    minimum: float
    maximum: float
    """The limits on a step's value, in the series' units. They are infinite if not set."""
    calibrate: bool
    is_schedule: bool
    stride: int
    """The fewest steps between two forecasts that are scored."""
    noise: Singles
    """[length, DRAWS] Stratified, antithetic standard normal draws. Every forecast uses the same
    ones (common random numbers), so totals have no sampling noise from one forecast to the next."""
    ranks: np.ndarray
    """[ranks] The positions among the sorted draws from which a total's quantiles are
    interpolated."""
    rank_odds: Floats
    """[ranks] The log-odds of the levels to which those positions correspond."""


class Scratch(NamedTuple):
    """Work arrays, which are allocated in advance because compiled routines may not allocate."""

    scores: Singles
    """[length, DRAWS] The normal scores of the simulated paths."""
    draws: Floats
    """[4, DRAWS] Each path's sum and peak, then its log-odds and its value at the current step."""
    steps: Floats
    """[2, length] The standardised readings of the forecast being scored, and their scores."""
    weights: Floats
    """[ORDER] The coefficients of the copula's autoregression."""
    knots: Floats
    """[ranks] The draws of a total at `Plan.ranks`."""


def normal_strata(count: int) -> Singles:
    """Return the medians of `count` equally likely strata of the standard normal, ascending."""
    return np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)], np.float32)


def plan_of(settings: ForecastSettings, length: int, stride: int, is_schedule: bool) -> Plan:
    """Build the plan for forecasts of up to `length` steps, scored at least `stride` apart."""
    levels, ranks, strata = np.array(settings.levels), np.array(_RANKS), normal_strata(DRAWS)
    # Only the legacy generator promises the same numbers in every version of numpy.
    random = np.random.RandomState(0)
    half = np.array([random.permutation(strata[::2]) for _ in range(length)])
    return Plan(
        levels=levels,
        odds=log_odds(levels),
        gains=newton_gains(levels),
        minimum=-math.inf if settings.min is None else float(settings.min),
        maximum=math.inf if settings.max is None else float(settings.max),
        calibrate=settings.calibrator != "none",
        is_schedule=is_schedule,
        stride=stride,
        noise=np.hstack([half, -half]),
        ranks=ranks,
        rank_odds=log_odds((ranks + 0.5) / DRAWS),
    )


def scratch_of(length: int) -> Scratch:
    """Allocate the work arrays for forecasts of up to `length` steps."""
    return Scratch(
        scores=np.zeros((length, DRAWS), np.float32),
        draws=np.zeros((4, DRAWS)),
        steps=np.zeros((2, length)),
        weights=np.zeros(ORDER),
        knots=np.zeros(len(_RANKS)),
    )
