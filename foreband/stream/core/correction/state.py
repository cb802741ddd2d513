"""What a corrector is told to do, what it keeps for each series, and what it gives."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Singles
from foreband.stream.core.base import ledger
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.correction import (
    calibration,
    compensation,
    conformal,
    doubt,
    mixture,
    skill,
    widening,
)
from foreband.stream.core.correction.compensation import SIGNALS

WIDTH, STRETCH, PROFILE, ISSUED = range(ledger.FIRST_HALF, ledger.FIRST_HALF + 4)
"""A ledger entry, whose anchor is the uncorrected median: the uncorrected width, the tracker's
stretch, the seasonal profile and the issued quantiles. `Columns` says what follows."""
LEAST_WIDTH = 0.1
"""Of the typical width. Without it, errors on a solar night would be divided by nothing."""
NO_WIDTH = 1e-6
"""In deviations of the window."""


class Columns(NamedTuple):
    """Where the parts of a ledger entry begin whose length depends on the settings."""

    raw: int
    """The uncorrected quantiles. The fallback's follow from two numbers: its median before the
    limits, and how far above that its highest quantile lies."""
    shift: int
    notes: int
    """With compensation: what it added, and its notes."""
    textbook: int
    """With a textbook calibrator: its quantiles."""
    end: int


class Plan(NamedTuple):
    levels: Floats
    shape: Floats
    """[levels] See `fallback.quantile_shape`."""
    reference: int
    """See `foreband.quantiles.reference_level`."""
    is_model: bool
    compensate: bool
    method: int
    minimum: float
    maximum: float
    rates: calibration.Rates


class Corrector(NamedTuple):
    started: Flags
    """[series] The model has answered for this series. Until then the rest is undefined."""
    typical_width: Singles
    """[series, horizon]"""
    published: Flags
    """[series, horizon] Beside `ledger.origin`: the forecast went to subscribers."""
    ledger: ledger.Ledger
    compensation: compensation.Compensation
    tracker: calibration.Tracker
    conformal: conformal.Conformal
    doubt: doubt.Doubt
    skill: skill.Skill
    widening: widening.Widening


class Scores(NamedTuple):
    """How earlier forecasts did on each origin's own reading. Every array is [origins, horizon]."""

    loss: Floats
    """Mean pinball loss in the series' units, or NaN where there was nothing to score."""
    width: Floats
    """Of the reference interval, in the series' units."""
    inside: np.ndarray
    """Bit `k` is set if the reading lay in the interval whose lower bound is level `k`."""
    published: Flags


class Corrected(NamedTuple):
    quantiles: Floats
    """[origins, horizon, levels] In the series' units; undefined where there was no answer."""
    shift: Floats
    scores: Scores
    answered: Flags
    surprised: Flags
    """[origins] The reading was within the usual range, but far from what was expected."""


class Scratch(NamedTuple):
    notes: Floats
    """[SIGNALS + 1]"""
    plain: Floats
    candidate: Floats
    """[levels] A forecast without a correction, and with all of it."""
    room: mixture.Mixture
    columns: Columns


def columns(plan: Plan) -> Columns:
    levels = len(plan.levels)
    lengths = (
        levels if plan.is_model else 2,
        plan.compensate,
        plan.compensate * (SIGNALS + 1),
        levels * (plan.method >= conformal.SPLIT),
    )
    return Columns(*accumulate(lengths, initial=ISSUED + levels))


def initial(sizes: Sizes, plan: Plan) -> Corrector:
    levels = len(plan.levels)
    return Corrector(
        started=np.zeros(1, bool),
        typical_width=np.zeros((1, sizes.horizon), np.float32),
        published=np.zeros((1, sizes.horizon), bool),
        ledger=ledger.initial(sizes.rings, columns(plan).end),
        compensation=compensation.initial(sizes, plan.compensate),
        tracker=calibration.initial(sizes.horizon, levels),
        conformal=conformal.initial(plan.method, sizes.horizon, levels // 2),
        doubt=doubt.initial(sizes.horizon),
        skill=skill.initial(sizes.horizon),
        widening=widening.initial(),
    )
