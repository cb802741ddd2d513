"""The `arima` model, which passes on the forecast of an `arima` decomposer.

ARIMA is fitted again at each origin, which a graph cannot do. So it runs before the graph, as a
decomposer, and its forecast arrives as one of the inputs.
"""

from collections.abc import Mapping

from torch import Tensor, nn

from foreband.schemas.errors import SettingsError
from foreband.training.recipes.parts import Learner, Model
from foreband.training.recipes.task import Task


class PassThrough(nn.Module):
    """A model whose forecast is the graph's input named `source`."""

    def __init__(self, source: str) -> None:
        super().__init__()
        self.source = source

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return that input, as points [batch, horizon]."""
        return inputs[self.source]


class Arima(Learner, frozen=True):
    """A learner that learns nothing, and forecasts with an ARIMA decomposer's output."""

    source: str = "arima"
    """The name of the decomposer."""

    def fit(self, task: Task) -> Model:
        """Return the model, or raise SettingsError if `source` does not give a forecast."""
        forecasts = task.examples.inputs.get(self.source)
        if forecasts is None or forecasts.ndim != 2:
            raise SettingsError(f"there is no decomposer named {self.source!r} of kind arima")
        task.progress(1.0)
        return PassThrough(self.source)
