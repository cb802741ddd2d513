"""The base of the neural models: an encoder of the past, and a head that forecasts each target."""

from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor, nn

from foreband.training.default.fitting import pinball
from foreband.training.default.network import spread_out
from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.loop import Trained, TrainingBatch
from foreband.training.recipes.networks.shrinkage import shrinkage
from foreband.training.recipes.parts import Count, Model, Share
from foreband.training.recipes.residuals import point
from foreband.training.recipes.task import Task

_LEAST_VOLATILITY = 0.2
"""The least factor by which low recent volatility may scale the gaps between quantiles."""


class Head(nn.Module):
    """The output layers, which give `outputs` numbers for each target of a context of `width`.

    The papers end in one dense layer from the context to all targets, which is `direct`. A small
    hidden layer is added so that a network can use what is known about each target, such as its
    calendar. The output layers start at zero, so an untrained head outputs zero.
    """

    def __init__(self, width: int, features: FeatureBatch, outputs: int, hidden: int = 32) -> None:
        super().__init__()
        _, horizon, columns = features.ahead.shape
        self.direct = nn.Linear(width, horizon)
        self.context = nn.Linear(width, hidden)
        self.entry = nn.Linear(columns, hidden)
        self.out = nn.Linear(hidden + columns, outputs)
        for weights in (*self.direct.parameters(), *self.out.parameters()):
            nn.init.zeros_(weights)

    def forward(self, context: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first output [batch, horizon, 1], and the others [batch, horizon, rest].

        `context` is [batch, width], and `ahead` is `FeatureBatch.ahead`.
        """
        hidden = (self.context(context)[:, None] + self.entry(ahead)).relu()
        out = self.out(torch.cat([hidden, ahead], dim=2))
        return out[..., :1] + self.direct(context)[..., None], out[..., 1:]


def _mean_move(features: FeatureBatch) -> Tensor:
    """Return the series' mean absolute change over the lookback, as [batch, 1, 1]."""
    values = features.past[..., :1]
    return (values[:, 1:] - values[:, :-1]).abs().mean(dim=1, keepdim=True)


class Forecasting(nn.Module):
    """The model that a `Network` fits: a feature builder, an encoder and a `Head`.

    It gives quantiles that cannot cross, or points if `levels` is 1. The training rows `batch` set
    the scale of its outputs. With `volatility`, the gaps between quantiles are proportional to the
    recent mean absolute change.
    """

    unit: Tensor
    """[horizon, 1] The scale of the head's outputs. See `TrainingBatch.unit`."""

    def __init__(
        self,
        builder: nn.Module,
        encoder: nn.Module,
        batch: TrainingBatch,
        levels: int,
        volatility: bool = False,
    ) -> None:
        super().__init__()
        self.builder, self.encoder, self.levels = builder, encoder, levels
        self.head = Head(encoder(batch[:2].features).shape[1], batch.features, levels)
        self.register_buffer("unit", batch.unit[:, None])
        self.factor = 1.0
        self.usual_move = max(float(_mean_move(batch.features).mean()), 1e-3) if volatility else 0

    def shrink(self, validation: TrainingBatch) -> float:
        """Set and return the factor on the median's distance from the anchor. See `shrinkage`."""
        with torch.no_grad():
            forecasts = point(self.eval().from_features(validation.features))
        forecast, actual = (
            ((each - validation.features.anchor) / self.unit[:, 0]).numpy()
            for each in (forecasts, validation.outcomes)
        )
        self.factor = round(shrinkage(forecast, actual), 3)
        return self.factor

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return points [batch, horizon] or quantiles [batch, horizon, levels]."""
        return self.from_features(self.builder(inputs))

    def from_features(self, features: FeatureBatch) -> Tensor:
        """Forecast as `forward` does, but from features that are already built."""
        return self.from_context(self.encoder(features), features)

    def from_context(self, context: Tensor, features: FeatureBatch) -> Tensor:
        """Forecast as `forward` does, but from the encoder's `context` [batch, width]."""
        change, gaps = self.head(context, features.ahead)
        change = self.factor * change
        if self.levels == 1:
            points: Tensor = features.anchor + (self.unit * change)[..., 0]
            return points
        gaps = torch.exp((2 * gaps - 1).clamp(max=6))
        if self.usual_move:
            gaps = gaps * (_mean_move(features) / self.usual_move).clamp(min=_LEAST_VOLATILITY)
        quantiles = spread_out(change, gaps)
        return features.anchor[..., None] + self.unit * quantiles


class Network(Trained, frozen=True):
    """The base of the neural kinds of model, with their options. Subclasses supply `encoder`."""

    loss: Literal["pinball", "mae", "mse"] = "pinball"
    """The training loss. `pinball` gives quantiles, and the other two give points."""
    hidden: Count = 32
    """The encoder's width, in units or filters."""
    dropout: Share = 0.0
    """The probability with which the encoder drops a unit in training."""
    volatility: bool = False
    """Scale the intervals by the lookback's mean absolute change. A network could not learn to do
    so from a short table."""

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new module that maps a `FeatureBatch` to a context [batch, width].

        `features` are those of the training rows, for their shapes or for pretraining.
        """
        raise NotImplementedError

    def fit(self, task: Task) -> Model:
        """Train the encoder and a head, stopping early on the validation rows."""
        train, validation = (
            TrainingBatch.of(task, task.train),
            TrainingBatch.of(task, task.validation),
        )
        levels = torch.tensor(task.examples.settings.levels if self.loss == "pinball" else [0.5])
        model = Forecasting(
            task.builder, self.encoder(train.features), train, len(levels), self.volatility
        )
        unit = float(train.unit.mean())

        def loss(batch: TrainingBatch) -> Tensor:
            forecast = model.from_features(batch.features)
            if self.loss == "mse":
                return batch.squared_error(forecast).mean() / unit**2
            quantiles = forecast if self.loss == "pinball" else forecast[..., None]
            return pinball(quantiles, batch.outcomes, batch.limits, levels) / unit

        self.train(model, loss, train, validation, task.progress)
        if self.shrink:
            task.findings["shrinkage"] = model.shrink(validation)
        return model
