"""The `var` model: vector autoregression (VAR) of the series and its covariates.

As in Sinha et al. (2021), a network may correct the forecast from the VAR's recent residuals.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, cast

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats
from foreband.schemas.errors import SettingsError
from foreband.training.recipes.feature_builder import FeatureBatch, FeatureBuilder
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.parts import Count, Learner, Model
from foreband.training.recipes.spec import Spec
from foreband.training.recipes.task import Task, predict
from foreband.training.recipes.unit_roots import unit_roots

_MOST_ROWS = 5000
"""The most origins that the VAR learns from, taking the newest."""
_CLIP = 12.0
"""Standardised residuals are clipped at this many deviations."""


class Channels(nn.Module):
    """A module that gives the newest `steps` of the series and of the chosen `covariates`.

    Each is centred on its mean over the window, and a masked value becomes zero.
    """

    def __init__(self, builder: FeatureBuilder, steps: int, covariates: list[int]) -> None:
        super().__init__()
        self.scaler, self.window = builder.scaler, builder.window
        self.steps, self.covariates = steps, covariates

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return [batch, steps, channels], with the series as the first channel."""
        channels = inputs["window"][:, :1]
        if self.scaler is not None and self.covariates:
            scaled = self.scaler(inputs["covariates"])
            values, mask = (each[:, self.covariates, : self.window] for each in scaled)
            mean = values.sum(dim=2, keepdim=True) / mask.sum(dim=2, keepdim=True).clamp(min=1)
            channels = torch.cat([channels, (values - mean) * mask], dim=1)
        return channels[..., -self.steps :].transpose(1, 2)


class Autoregression(nn.Module):
    """A fitted VAR, with its recursion unrolled into one linear map to all the horizons.

    `weights` are [1 + lags * channels, channels]: the constant, and then the lags from the oldest.
    `differenced` says which channels the VAR takes as first differences.
    """

    differenced: Tensor

    def __init__(
        self, channels: Channels, differenced: list[bool], weights: Floats, horizon: int
    ) -> None:
        super().__init__()
        count = len(differenced)
        self.channels, self.lags = channels, (len(weights) - 1) // count
        self.is_integrated = differenced[0]
        self.register_buffer("differenced", torch.tensor(differenced).float())
        self.step = nn.Conv1d(count, count, self.lags).requires_grad_(False)
        self.step.weight[:] = torch.tensor(weights[1:].reshape(self.lags, count, count).T)
        cast(Tensor, self.step.bias)[:] = torch.tensor(weights[0])
        path = _unrolled(weights, horizon)
        path = path.cumsum(axis=1) if self.is_integrated else path
        self.path = nn.Linear(len(weights) - 1, horizon).requires_grad_(False)
        self.path.weight[:], self.path.bias[:] = torch.tensor(path[1:].T), torch.tensor(path[0])

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the series' points [batch, horizon]."""
        forecast: Tensor = self.path(self._stationary(inputs)[:, -self.lags :].flatten(1))
        return forecast + inputs["window"][:, 0, -1:] if self.is_integrated else forecast

    def residuals(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the VAR's one-step errors within the window, as [batch, steps, channels]."""
        values = self._stationary(inputs).transpose(1, 2)
        residuals: Tensor = values[..., self.lags :] - self.step(values[..., :-1])
        return residuals.transpose(1, 2)

    def _stationary(self, inputs: Mapping[str, Tensor]) -> Tensor:
        levels: Tensor = self.channels(inputs)
        return levels[:, 1:] - self.differenced * levels[:, :-1]


class ResidualFeatures(nn.Module):
    """A stand-in for `FeatureBuilder` that lets a network learn the errors of a VAR.

    Its sequences are the VAR's residuals divided by `deviation` [channels], and its anchor is the
    VAR's forecast.
    """

    deviation: Tensor

    def __init__(self, builder: FeatureBuilder, linear: Autoregression, deviation: Floats) -> None:
        super().__init__()
        self.builder, self.linear = builder, linear
        self.register_buffer("deviation", torch.tensor(deviation).float().clamp(min=1e-3))

    def forward(self, inputs: Mapping[str, Tensor]) -> FeatureBatch:
        """Compute the features of a batch from the graph's inputs."""
        past = (self.linear.residuals(inputs) / self.deviation).clamp(-_CLIP, _CLIP)
        return FeatureBatch(past, past.flatten(1), self.builder(inputs).ahead, self.linear(inputs))


class Var(Learner, frozen=True):
    """A learner that fits a VAR by least squares, and optionally a network on its residuals."""

    lags: Count = 48
    """The highest order to try. It is lowered if the window or the table is short."""
    correlation: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.3
    """The least absolute correlation with the series that a covariate needs, at some lag."""
    residuals: Spec | None = None
    """The table of a network that reads the last `lookback` residuals, and corrects the forecast.
    """

    def __post_init__(self) -> None:
        """Validate the nested table, and fill in its defaults for the manifest."""
        if self.residuals is not None:
            if not isinstance(network := Learner.of(self.residuals), Network):
                raise SettingsError("model var: its residuals need a network, such as cnn-lstm")
            self.residuals.update(network.table())

    def fit(self, task: Task) -> Model:
        """Screen the covariates, difference the channels with unit roots, and fit the VAR.

        The order is the first local minimum of the AIC. The choices are recorded in the findings.
        """
        builder, settings, rows = task.builder, task.examples.settings, task.train[-_MOST_ROWS:]
        lookback = min(builder.lookback, builder.window // 2)
        most = min(self.lags, builder.window - lookback - 1)
        offered = [k for k, name in enumerate(settings.covariates) if name in builder.channels]
        levels = predict(Channels(builder, most + 2, offered), task.examples, rows).astype(
            np.float64
        )
        kept = [k for k in range(len(offered)) if _related(levels, k + 1) >= self.correlation]
        covariates, levels = [offered[k] for k in kept], levels[..., [0, *(k + 1 for k in kept)]]

        differenced = unit_roots(task, rows, covariates)
        values = levels[:, 1:] - np.array(differenced) * levels[:, :-1]
        most = max(min(most, len(rows) // (5 * len(differenced))), 1)
        lags = first_minimum(aic(values, lags) for lags in range(1, most + 1)) + 1
        weights, errors = regress(values, lags)
        names = ["value", *(settings.covariates[k] for k in covariates)]
        task.findings["var"] = {"lags": lags, "channels": names, "differenced": differenced}

        channels = Channels(builder, lookback + lags + 1, covariates)
        linear = Autoregression(channels, differenced, weights, settings.horizon)
        if self.residuals is None:
            task.progress(1.0)
            return linear
        residual_builder = ResidualFeatures(builder, linear, errors.std(axis=0))
        return Learner.of(self.residuals).fit(task.but(builder=residual_builder))


def regress(values: Floats, lags: int) -> tuple[Floats, Floats]:
    """Regress the last step of `values` [rows, steps, channels] on the `lags` steps before it.

    Returns the weights [1 + lags * channels, channels] and the residuals [rows, channels].
    """
    lagged = values[:, -1 - lags : -1].reshape(len(values), -1)
    design = np.hstack([np.ones((len(values), 1)), lagged])
    ridge = 1e-8 * len(values) * np.eye(design.shape[1])
    weights = np.linalg.solve(design.T @ design + ridge, design.T @ values[:, -1]).astype(float)
    return weights, values[:, -1] - design @ weights


def aic(values: Floats, lags: int) -> float:
    """Return Akaike's information criterion, per row, of the VAR that `regress` fits."""
    weights, errors = regress(values, lags)
    covariance = errors.T @ errors / len(errors) + 1e-10 * np.eye(errors.shape[1])
    return float(np.linalg.slogdet(covariance)[1] + 2 * weights.size / len(errors))


def first_minimum(scores: Iterable[float]) -> int:
    """Return the index of the first local minimum, reading `scores` no further than needed.

    >>> first_minimum([-5.3868, -5.3882, -5.3893, -5.3892])
    2
    >>> first_minimum([17.5311, 17.5303, 17.5304, 17.5266])
    1
    """
    place, least = -1, np.inf
    for score in scores:
        if score >= least:
            break
        place, least = place + 1, score
    return place


def _related(levels: Floats, channel: int) -> float:
    """Return the strongest absolute correlation of the series with any lag of the channel."""
    series, lagged = levels[:, -1, 0], levels[:, :, channel]
    products = (series - series.mean()) @ lagged / len(series)
    return float(np.max(np.abs(products) / (series.std() * lagged.std(axis=0) + 1e-12)))


def _unrolled(weights: Floats, horizon: int) -> Floats:
    """Return the weights [len(weights), horizon] that forecast the first channel at each step."""
    count, basis = weights.shape[1], np.eye(len(weights))
    lagged, path = basis[:, 1:], []
    for _ in range(horizon):
        following = basis[:, :1] * weights[0] + lagged @ weights[1:]
        lagged = np.hstack([lagged[:, count:], following])
        path.append(following[:, 0])
    return np.stack(path, axis=1)
