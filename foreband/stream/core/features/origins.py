"""The output of the first half of a step: the model inputs and context of each forecast to make."""

from typing import NamedTuple

from foreband.arrays import Flags, Floats, Integers, Singles
from foreband.stream.core.base import calendar

PATH_FEATURES = ("fallback", "profile", "anchored", "ssa", "envelope", "clear_sky", "spread")
"""The candidate forecasts that a model is given for each target, and their expected error.

In order, they are the blend of the experts, three of those experts (see `fallback`), the upper
envelope, that envelope scaled by the recent clear-sky index, and the blend's expected absolute
error. The last is divided by the origin's scale, and the others are standardised.
"""
TARGET_FEATURES = (*PATH_FEATURES, *calendar.FEATURES)
"""The names along the last axis of the `targets` input."""
NEWLY_SPARSE = 2
"""The value of `Origins.sparse` at the origin where a series becomes sparse."""


class Origins(NamedTuple):
    """A batch of forecasts to be made, with a line for each step that advanced a series.

    Arrays are [origins] unless stated. Model inputs and outputs are standardised as
    `(value - centre) / scale`.
    """

    row: Integers
    """The row of the origin's series."""
    slot: Integers
    """The slot of the origin's step. Its targets are the slots that follow."""
    reading: Floats
    """The step's value for scoring earlier forecasts, or NaN if it is estimated, a spike or
    stuck.
    """
    outcome: Floats
    """The step's value for learning from earlier forecasts. It is NaN where `reading` is, and also
    for any suspected outlier and for a horizon's length after a structural break.
    """
    centre: Floats
    """The mean of the filled window, in the series' units."""
    scale: Floats
    """The deviation of the filled window, in the series' units, with a floor for a flat window."""
    ready: Flags
    """True if at least half of the window was observed."""
    stuck: Flags
    """True if the meter has been flat for long enough to count as stuck."""
    sparse: Integers
    """0 normally, 1 while the series has many gaps, and `NEWLY_SPARSE` where that begins."""
    surprise: Floats
    """The reading's distance from the seasonal profile, in that profile's mean one-step errors."""
    is_suspect: Flags
    """True if a run of suspected outliers is open. The model inputs then leave that run out."""
    savepoint: Integers
    """The slot of the series' savepoint after this step, or `NEVER`; see `savepoint`."""
    rolled_back: Flags
    """True if the series went back to its savepoint at this step."""
    hypotheses: Floats
    """[origins, horizon, hypotheses, 4] The mixture that `hypotheses.describe` gives for each
    target. It is uninitialised where no run is open.
    """
    resolution: Floats
    """The size of the series' moves, in its units, which sets how forecasts are rounded."""
    scored: Singles
    """The number of the series' fallback forecasts that have been scored at the longest horizon."""
    split: Floats
    """[origins, 4] The step's trend, short season, long season and remainder, in series units."""
    window: Singles
    """[origins, 2, window] The standardised values, oldest first and with gaps filled, and a mask
    that is 1 where a value was observed.
    """
    parts: Singles
    """[origins, 3, ssa_lag] SSA's trend, seasonal and noise parts of the newest values. They are
    standardised by the mean and deviation of the newest `ssa_span` values.
    """
    targets: Singles
    """[origins, horizon, len(TARGET_FEATURES)] The features of each target. The one named
    `fallback` is the blend before its regression.
    """
    fallback: Singles
    """[origins, horizon, 2] The fallback forecast in standardised units: the blend after its
    regression and the response forecast, and its expected absolute error.
    """
    is_estimated: Flags
    """True if the step lies in a declared period, and an estimate stands in for its reading."""
    profile_error: Floats
    """The mean absolute error of the seasonal profile, in the series' units."""
    unseen: Floats
    """[origins, horizon] The further expected absolute error, in the series' units, of a forecast
    from estimates into which no reading went. It is 0 for all others.
    """
