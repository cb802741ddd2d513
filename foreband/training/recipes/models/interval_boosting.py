"""The `interval-boosting` model, after Huang, Sun and Wang's (2021) forecast of a low and high.

The paper forecasts a period's lowest and highest price, by vector boosting and model averaging
(`foreband.methods.vector_boosting`). A series here has one value for each step, so a period is a
few consecutive steps, summarised by a candle: their midpoint, range and last value (the close).
Each target is the close of one period. The forecast close is the median, and the forecast range
scales the intervals, because the span from low to high has no nominal coverage of its own.
"""

from collections.abc import Collection, Mapping
from itertools import compress
from typing import Annotated

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats
from foreband.methods.vector_boosting import TwoStage
from foreband.schemas.errors import DataError, SettingsError
from foreband.training.recipes.feature_builder import FeatureBatch, FeatureBuilder
from foreband.training.recipes.models._tabular import tensor
from foreband.training.recipes.parts import Count, Learner, Model
from foreband.training.recipes.residuals import by_horizon
from foreband.training.recipes.task import Task
from foreband.training.recipes.unit_roots import unit_roots

_WIDTH = 3
"""The number of values in a candle."""
_RANGE, _CLOSE = 1, 2
_LEAST_PERIODS = 8
"""The fewest complete periods that each horizon needs."""


def describe(periods: Tensor) -> Tensor:
    """Summarise `periods` [..., steps] by their midpoint, range and close, as [..., 3]."""
    low, high = periods.amin(dim=-1), periods.amax(dim=-1)
    return torch.stack([(low + high) / 2, high - low, periods[..., -1]], dim=-1)


class Periods(nn.Module):
    """A module that cuts the lookback into periods of `length` steps, and gives their candles.

    It covers every channel but `change`. The series comes first, and within a channel the newest
    period. For a channel named in `differenced`, each candle is taken less the one before, which
    makes the oldest zero. The series' own range is never differenced, since the next range is
    forecast as a level. `names` labels the periods.
    """

    differenced: Tensor

    def __init__(self, builder: FeatureBuilder, length: int, differenced: Collection[str]) -> None:
        super().__init__()
        self.length, self.count = length, builder.lookback // length
        self.channels = [0, *range(2, len(builder.channels))]
        flags = tensor([[builder.channels[k] in differenced] * _WIDTH for k in self.channels])
        flags[0, _RANGE] = 0
        self.register_buffer("differenced", flags[:, None])
        self.names = [
            f"{builder.channels[k]}[period{-lag or ''}]"
            for k in self.channels
            for lag in range(self.count)
        ]

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the candles, as [batch, channels * periods, 3]."""
        steps = features.past[:, -self.count * self.length :, self.channels].transpose(1, 2)
        periods = steps.reshape(-1, len(self.channels), self.count, self.length)
        blocks = describe(periods)
        before = torch.cat([blocks[:, :, :1], blocks[:, :, :-1]], dim=2)
        return (blocks - self.differenced * before).flip(2).flatten(1, 2)


class Candles(nn.Module):
    """A linear model of the candle of the period that ends at each target.

    `coefficients` [horizon, 1 + 3 * blocks, 3] are for the intercept, the past periods, and then a
    block for each column of `FeatureBatch.ahead`. Only the first row of such a block is used.
    """

    bias: Tensor
    past: Tensor
    ahead: Tensor

    def __init__(self, builder: FeatureBuilder, periods: Periods, coefficients: Floats) -> None:
        super().__init__()
        self.builder, self.periods = builder, periods
        end = 1 + _WIDTH * len(periods.names)
        self.register_buffer("bias", tensor(coefficients[:, 0]))
        self.register_buffer("past", tensor(np.hstack(list(coefficients[:, 1:end]))))
        self.register_buffer("ahead", tensor(coefficients[:, end::_WIDTH]))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the forecast midpoint, range and close, as [batch, horizon, 3]."""
        features = self.builder(inputs)
        past = (self.periods(features).flatten(1) @ self.past).reshape(
            -1, self.builder.horizon, _WIDTH
        )
        change = self.bias + past + (features.ahead[..., None] * self.ahead).sum(dim=2)
        candles: Tensor = change + _baselines(features.anchor)
        return candles


class Spread(nn.Module):
    """A module that puts quantiles around the forecast close, scaled by the forecast range.

    The multiples of the range are the empirical quantiles of the scaled errors on
    `task.validation`.
    """

    floor: Tensor
    """[horizon, 1] The close's mean absolute error, which is added to the forecast range."""
    multiples: Tensor
    """[horizon, levels] Each quantile's distance from the close, over the range plus `floor`."""

    def __init__(self, candles: Candles, task: Task) -> None:
        super().__init__()
        self.candles = candles
        forecast = task.predict(candles, task.validation)
        ranges = forecast[..., _RANGE].clip(min=0)
        errors = task.examples.outcomes[task.validation] - forecast[..., _CLOSE]
        # Least squares may forecast a range of zero, which must not collapse the intervals.
        floor = np.array([abs(each).mean() for each in by_horizon(errors)]).clip(min=1e-6)
        levels, ratios = task.examples.settings.levels, by_horizon(errors / (ranges + floor))
        multiples = [np.quantile(each, levels) - np.median(each) for each in ratios]
        self.register_buffer("floor", tensor(floor[:, None]))
        self.register_buffer("multiples", tensor(multiples))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return quantiles [batch, horizon, levels]."""
        candles: Tensor = self.candles(inputs)
        width = candles[..., _RANGE:_CLOSE].relu() + self.floor
        return candles[..., _CLOSE:] + width * self.multiples


class IntervalBoosting(Learner, frozen=True):
    """A learner that picks drivers by boosting, and averages nested regressions of candles."""

    period: Annotated[int, msgspec.Meta(ge=2)] = 4
    """The steps in a period. `lookback` in `[inputs]` sets how many past periods are candidates."""
    own: Count = 6
    """The most past periods of the series that the nested regressions take, before any driver."""
    drivers: Annotated[int, msgspec.Meta(ge=0)] = 6
    """The most blocks of drivers that boosting may add."""
    rate: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.1
    """The learning rate of the boosting."""
    rounds: Count = 100
    """The most rounds of boosting."""
    averaged: bool = True
    """Average the nested regressions. If false, only the largest is used."""
    lines: Count = 4000
    """The most origins to learn from, taking the newest."""

    def fit(self, task: Task) -> Model:
        """Fit a regression for each horizon, and record its drivers and weights as findings.

        Raises SettingsError if `period` exceeds the lookback, and DataError if too few periods are
        free of gaps.
        """
        rows = task.train[-self.lines :]
        # Scale the drivers by each window, as the series is. A correlated driver on a fixed scale
        # would get large weights that cancel the series' own, until a trend parts the two scales.
        builder = task.builder.by_window(task.examples[rows[:: len(rows) // 1000 + 1]])
        task = task.but(builder=builder)
        if self.period > builder.lookback:
            raise SettingsError(
                f"model interval-boosting: a period of {self.period} steps is longer than the "
                f"lookback of {builder.lookback}"
            )
        # Difference whatever has a unit root. The level of such a driver gives a spurious
        # regression, and the level of such a series a false reversion to the window's mean.
        covariates = task.examples.settings.covariates
        integrated = unit_roots(task, rows, list(range(len(covariates))))
        # With the window's mean as the anchor, the model needs the series' distance from it.
        integrated[0] &= builder.inputs.anchor != "mean"
        differenced = list(compress(["value", *covariates], integrated))
        task.findings["differenced"] = differenced
        periods, features = Periods(builder, self.period, differenced), task.features(rows)
        names = periods.names + builder.columns[features.lags.shape[1] :]
        past = periods(features)
        path = torch.cat(
            [features.past[:, 1 - self.period :, 0], tensor(task.examples.outcomes[rows])], 1
        )
        candles = describe(path.unfold(1, self.period, 1)) - _baselines(features.anchor)

        stages = TwoStage(self.own, self.drivers, self.rate, self.rounds, self.averaged)
        coefficients = []
        task.findings["horizons"] = []
        for horizon in range(builder.horizon):
            known = candles[:, horizon].isfinite().all(dim=1).numpy()
            if known.sum() < _LEAST_PERIODS:
                raise DataError(
                    f"too little to train on: few periods of {self.period} steps have no gap; "
                    "set a shorter `period` under [model]"
                )
            ahead = nn.functional.pad(features.ahead[:, horizon, :, None], (0, _WIDTH - 1))
            table = (
                torch.cat([past, ahead], dim=1).double().numpy()[known],
                candles[:, horizon].double().numpy()[known],
                periods.count,
                task.examples.slot[rows][known],
                min(self.own, periods.count) * self.period + horizon,
            )
            fitted, drivers, weights = stages.fit(*table)
            shrinkage = stages.shrinkage(*table)[_CLOSE]
            fitted[:, _CLOSE] *= shrinkage
            coefficients.append(fitted)
            task.findings["horizons"].append(
                {
                    "drivers": [names[k] for k in drivers],
                    "weights": weights.round(3).tolist(),
                    "shrinkage": round(float(shrinkage), 3),
                }
            )
            task.progress(1 / builder.horizon)
        return Spread(Candles(builder, periods, np.array(coefficients)), task)


def _baselines(anchor: Tensor) -> Tensor:
    """Return the baselines [batch, horizon, 3] of a candle: the anchor, zero and the anchor."""
    return torch.stack([anchor, 0 * anchor, anchor], dim=2)
