"""The forecast of an `arima` decomposer, which fits itself at each origin, outside the graph."""

from collections.abc import Mapping

from torch import Tensor, nn

from foreband.schemas.errors import SettingsError
from foreband.training.recipes.parts import Learner, Model
from foreband.training.recipes.task import Task


class PassedOn(nn.Module):
    def __init__(self, source: str) -> None:
        super().__init__()
        self.source = source

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        return inputs[self.source]


class Arima(Learner, frozen=True):
    source: str = "arima"

    def fit(self, task: Task) -> Model:
        forecasts = task.examples.inputs.get(self.source)
        if forecasts is None or forecasts.ndim != 2:
            raise SettingsError(f"there is no decomposer named {self.source!r} of kind arima")
        task.progress(1.0)
        return PassedOn(self.source)
