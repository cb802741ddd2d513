"""Naive forecasts, with intervals from their own errors before the test period."""

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers
from foreband.evaluation.replay.run import Replay
from foreband.stream.core.base.sizes import Sizes
from foreband.training.data.history import History

NAIVE = ("seasonal naive", "persistence")
_ERRORS = 20_000
"""The newest training origins, whose errors give the intervals."""


def baselines(history: History, run: Replay, first: int | None = None) -> dict[str, Floats]:
    """Quantiles [origins, horizon, levels] of seasonal naive and persistence for `run`'s origins.

    Seasonal naive repeats the short or the long season, whichever did better in training. That
    ends at the slot `first`, which by default is the first origin of `run`.
    """
    settings, sizes = history.settings, Sizes.of(history.settings)
    by_series = history.steps().dropna().groupby("series")
    periods = dict(zip(NAIVE, ({sizes.cycle, sizes.long}, {1}), strict=True))
    ahead = np.arange(1, settings.horizon + 1)
    if first is None:
        first = run.slot[run.turn == run.turn.min()].max()  # a silent series' may be far older
    found = {name: np.empty(run.quantiles.shape) for name in periods}
    for index in np.unique(run.series).tolist():
        own, lines = by_series.get_group(run.names[index]), run.series == index
        known, values = own["slot"].to_numpy(), own["value"].to_numpy()
        earlier = known[known < first - settings.horizon][-_ERRORS:]
        targets = earlier[:, None] + ahead
        place = np.searchsorted(known, targets).clip(max=len(known) - 1)
        actual = np.where(known[place] == targets, values[place], np.nan)
        for name, choices in periods.items():
            errors = {p: actual - _repeat(known, values, earlier, p, ahead) for p in choices}
            period = min(sorted(choices), key=lambda p: np.nansum(np.abs(errors[p])))
            spread = pd.DataFrame(errors[period]).quantile(list(settings.levels)).fillna(0)
            leads = run.leads[lines]
            point = _repeat(known, values, run.slot[lines], period, leads)
            found[name][lines] = (
                point[..., None] + spread.to_numpy().T[leads.clip(1, len(ahead)) - 1]
            )
    low = -np.inf if settings.min is None else settings.min
    return {name: quantiles.clip(low, settings.max) for name, quantiles in found.items()}


def _repeat(
    known: Integers, values: Floats, origins: Integers, period: int, ahead: Integers
) -> Floats:
    """[origins, targets] The value whole periods before each target, or the last before that."""
    source = origins[:, None] + ahead - period * -(-ahead // period)
    return np.asarray(values[(np.searchsorted(known, source, "right") - 1).clip(min=0)])
