"""Makes the two naive forecasts that a backtest compares every model with.

Persistence repeats the last reading. Seasonal naive repeats the reading of one season earlier.
Their intervals are the empirical quantiles of their own errors before the test period.
"""

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers
from foreband.evaluation.replay.run import Replay
from foreband.stream.core.base.sizes import Sizes
from foreband.training.data.history import History

NAIVE = ("seasonal naive", "persistence")
"""The names of the naive forecasts, as they appear in a backtest's tables."""
_MAX_ERROR_ORIGINS = 20_000
"""The most origins of a series whose errors give the intervals. The newest are used."""


def baselines(history: History, run: Replay, first: int | None = None) -> dict[str, Floats]:
    """Return each naive forecast's quantiles [origins, targets, levels] for the origins of `run`.

    Errors are measured for each series and horizon, on targets before the slot `first`. By default
    that is the newest origin among the first forecasts of `run`. Seasonal naive uses the short or
    the long season, such as a day or a week, whichever had the lower absolute error there.
    """
    settings, sizes = history.settings, Sizes.of(history.settings)
    by_series = history.steps().dropna().groupby("series")
    periods = dict(zip(NAIVE, ({sizes.cycle, sizes.long}, {1}), strict=True))
    ahead = np.arange(1, settings.horizon + 1)
    if first is None:
        first = run.slot[run.turn == run.turn.min()].max()  # a silent series' origin may be older
    found = {name: np.empty(run.quantiles.shape) for name in periods}
    for index in np.unique(run.series).tolist():
        own, lines = by_series.get_group(run.names[index]), run.series == index
        known, values = own["slot"].to_numpy(), own["value"].to_numpy()
        earlier = known[known < first - settings.horizon][-_MAX_ERROR_ORIGINS:]
        targets = earlier[:, None] + ahead
        place = np.searchsorted(known, targets).clip(max=len(known) - 1)
        actual = np.where(known[place] == targets, values[place], np.nan)
        for name, choices in periods.items():
            errors = {
                p: actual - _seasonal_naive(known, values, earlier, p, ahead) for p in choices
            }
            period = min(sorted(choices), key=lambda p: np.nansum(np.abs(errors[p])))
            spread = pd.DataFrame(errors[period]).quantile(list(settings.levels)).fillna(0)
            leads = run.leads[lines]
            point = _seasonal_naive(known, values, run.slot[lines], period, leads)
            found[name][lines] = (
                point[..., None] + spread.to_numpy().T[leads.clip(1, len(ahead)) - 1]
            )
    low = -np.inf if settings.min is None else settings.min
    return {name: quantiles.clip(low, settings.max) for name, quantiles in found.items()}


def _seasonal_naive(
    known: Integers, values: Floats, origins: Integers, period: int, ahead: Integers
) -> Floats:
    """Return the seasonal naive forecast [origins, targets] for a season of `period` steps.

    `known` are the ascending slots of the `values`, and `ahead` counts steps from each origin. A
    target gets the newest value that is a whole number of periods before it and not after the
    origin. If that slot has no value, the last one before it is used.
    """
    source = origins[:, None] + ahead - period * -(-ahead // period)
    return np.asarray(values[(np.searchsorted(known, source, "right") - 1).clip(min=0)])
