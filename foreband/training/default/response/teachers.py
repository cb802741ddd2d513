"""The two regressions that learn the response. They are too slow to serve, so `curve` copies them.

A ridge regression on splines is smooth, and gets much from few rows. Boosted trees find the
thresholds and interactions that it lacks. Their mean is better than either.
"""

import lightgbm
import numpy as np
from sklearn.linear_model import Ridge
from sklearn.preprocessing import SplineTransformer

from foreband.arrays import Floats, Integers, Singles
from foreband.stream.core.base.calendar import FEATURES
from foreband.training.default.response.signals import SMOOTH_VIEWS, VIEWS

_MONDAY, _HOLIDAY, _YEAR = map(FEATURES.index, ("weekday_0", "holiday", "year_sin_1"))
_TREES = {
    "num_iterations": 200,
    "learning_rate": 0.07,
    "min_data_in_leaf": 40,
    "feature_fraction": 0.6,
    "max_bin": 63,
    "verbose": -1,
    # These three make the trees the same on any number of cores.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
}
_MOST_CROSSED = 6
"""The most covariates whose splines are crossed with the time of day, which takes many columns."""
_PERIOD_SIZE = 0.3
"""The size of a period's dummy column. Being small, it gets only what nothing else explains."""


class Teachers:
    """Both regressions, for some rows of `signals` [rows, signals] that are in `pools` [rows].

    Each pool has a ridge regression of its own. The trees are shared, and may split on the pool.
    """

    def __init__(self, signals: Singles, pools: Integers, seed: int) -> None:
        self._members = pools == np.unique(pools)[:, None]
        self._design, self._columns = _design(signals), np.c_[signals, self._members.T]
        self._seed = seed

    def trend(self, values: Floats, periods: Integers) -> Floats:
        """Return the level of each row's period that the signals do not explain.

        Such a level, as from growth or the price of fuel, would otherwise be taken for an effect of
        whatever signal happened to move with it.
        """
        trend = np.zeros(len(values))
        for own in self._members:
            dummies = np.float32(_PERIOD_SIZE) * (periods[own, None] == np.unique(periods[own]))
            ridge = Ridge().fit(np.c_[dummies, self._design[own]], values[own])
            trend[own] = dummies @ ridge.coef_[: dummies.shape[1]]
        return trend

    def fitted(self, values: Floats, weights: Floats) -> Floats:
        """Fit both to `values` [rows], and return their mean, or 0 in the rows of weight 0."""
        seen, total = weights > 0, np.zeros(len(values))
        for own in self._members & seen:
            if own.any():
                design = self._design[own]
                total[own] = Ridge().fit(design, values[own], weights[own]).predict(design)
        rows = lightgbm.Dataset(self._columns[seen], values[seen], weight=weights[seen])
        trees = lightgbm.train(_TREES | {"seed": self._seed}, rows)
        total[seen] += trees.predict(self._columns[seen], num_threads=1)
        return total / 2


def _design(signals: Singles) -> Singles:
    """Return the columns of the ridge regression.

    They are the calendar, the hour of the week (a holiday counts as a Sunday), the hour by the time
    of year, and quadratic splines of each covariate's smooth views by the time of day.
    """
    calendar, views = np.split(signals, [len(FEATURES)], axis=1)
    turns = np.arctan2(calendar[:, 0], calendar[:, 1]) / (2 * np.pi)
    hours = np.eye(24, dtype=np.float32)[np.floor(24 * turns + 1e-3).astype(int) % 24]
    days = np.where(calendar[:, [_HOLIDAY]], np.eye(7)[6], calendar[:, _MONDAY : _MONDAY + 7])
    columns = [calendar, hours, _crossed(hours, days), _crossed(hours, calendar[:, _YEAR:][:, :4])]
    for number, own in enumerate(np.split(views, views.shape[1] // VIEWS, axis=1)):
        splines = SplineTransformer(n_knots=5, degree=2).fit_transform(own[:, SMOOTH_VIEWS])
        columns += [splines, own[:, -1:]]
        if number < _MOST_CROSSED:
            columns.append(_crossed(splines, calendar[:, :4]))
    return np.concatenate(columns, axis=1, dtype=np.float32)


def _crossed(left: Singles, right: Singles) -> Singles:
    """Return the product of each column of `left` with each of `right`."""
    return np.multiply(left[:, :, None], right[:, None], dtype=np.float32).reshape(len(left), -1)
