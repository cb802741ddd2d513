"""A model that reads a denoised series, and forecasts the raw one."""

from foreband.training.recipes.components import fit_component
from foreband.training.recipes.parts import Learner, Model
from foreband.training.recipes.spec import Spec
from foreband.training.recipes.task import Task


class Cleaned(Learner, frozen=True):
    source: str
    """The decomposer whose first component is the signal."""
    model: Spec

    def __post_init__(self) -> None:
        self.model.update(Learner.of(self.model).table())

    def fit(self, task: Task) -> Model:
        return fit_component(Learner.of(self.model), task, self.source, 0, task.examples.outcomes)
