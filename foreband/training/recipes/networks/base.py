"""A neural model: an encoder of the past, and a head that forecasts each target."""

from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor, nn

from foreband.training.fitting import pinball
from foreband.training.network import spread_out
from foreband.training.recipes.networks.loop import Lesson, Trained
from foreband.training.recipes.parts import Count, Model, Share
from foreband.training.recipes.task import Task
from foreband.training.recipes.view import Seen


class Head(nn.Module):
    """From a context [batch, width] and `Seen.ahead` to `outputs` numbers for each target.

    The papers end in one dense layer, which is `direct`. The rest lets a network use what is known
    about each target. Untrained, it answers zero.
    """

    def __init__(self, width: int, seen: Seen, outputs: int, hidden: int = 32) -> None:
        super().__init__()
        _, horizon, columns = seen.ahead.shape
        self.direct = nn.Linear(width, horizon)
        self.context = nn.Linear(width, hidden)
        self.entry = nn.Linear(columns, hidden)
        self.out = nn.Linear(hidden + columns, outputs)
        for weights in (*self.direct.parameters(), *self.out.parameters()):
            nn.init.zeros_(weights)

    def forward(self, context: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """The first output [batch, horizon, 1], and the others."""
        hidden = (self.context(context)[:, None] + self.entry(ahead)).relu()
        out = self.out(torch.cat([hidden, ahead], dim=2))
        return out[..., :1] + self.direct(context)[..., None], out[..., 1:]


class Forecasting(nn.Module):
    """The model that a `Network` fits. With one level it gives points."""

    unit: Tensor

    def __init__(self, view: nn.Module, encoder: nn.Module, lesson: Lesson, levels: int) -> None:
        super().__init__()
        self.view, self.encoder, self.levels = view, encoder, levels
        self.head = Head(encoder(lesson[:2].seen).shape[1], lesson.seen, levels)
        self.register_buffer("unit", lesson.unit[:, None])

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.read(self.view(inputs))

    def read(self, seen: Seen) -> Tensor:
        return self.answer(self.encoder(seen), seen)

    def answer(self, context: Tensor, seen: Seen) -> Tensor:
        change, gaps = self.head(context, seen.ahead)
        if self.levels == 1:
            points: Tensor = seen.anchor + (self.unit * change)[..., 0]
            return points
        quantiles = spread_out(change, torch.exp((2 * gaps - 1).clamp(max=6)))
        return seen.anchor[..., None] + self.unit * quantiles


class Network(Trained, frozen=True):
    """The options of every neural model. A kind adds its `encoder`."""

    loss: Literal["pinball", "mae", "mse"] = "pinball"
    """The first gives quantiles, and the others points."""
    hidden: Count = 32
    dropout: Share = 0.0

    def encoder(self, seen: Seen) -> nn.Module:
        """A module from `Seen` to a context [batch, width]. `seen` holds the training rows."""
        raise NotImplementedError

    def fit(self, task: Task) -> Model:
        learn, check = Lesson.of(task, task.learn), Lesson.of(task, task.check)
        levels = torch.tensor(task.examples.settings.levels if self.loss == "pinball" else [0.5])
        model = Forecasting(task.view, self.encoder(learn.seen), learn, len(levels))
        unit = float(learn.unit.mean())

        def loss(lesson: Lesson) -> Tensor:
            answer = model.read(lesson.seen)
            if self.loss == "mse":
                return lesson.squared_error(answer).mean() / unit**2
            quantiles = answer if self.loss == "pinball" else answer[..., None]
            return pinball(quantiles, lesson.outcomes, lesson.limits, levels) / unit

        self.train(model, loss, learn, check, task.progress)
        return model
