"""The `cleaned` model, which wraps another so that it reads a denoised series."""

from foreband.training.recipes.components import fit_component
from foreband.training.recipes.parts import Learner, Model
from foreband.training.recipes.spec import Spec
from foreband.training.recipes.task import Task


class Cleaned(Learner, frozen=True):
    """A learner that fits `model` to forecast the raw series from its denoised history."""

    source: str
    """The name of the decomposer whose first component is the denoised series."""
    model: Spec
    """The table of the wrapped model."""

    def __post_init__(self) -> None:
        """Validate the nested table, and fill in its defaults for the manifest."""
        self.model.update(Learner.of(self.model).table())

    def fit(self, task: Task) -> Model:
        """Fit the wrapped model, with the denoised series as its input. The result gives points."""
        return fit_component(Learner.of(self.model), task, self.source, 0, task.examples.outcomes)
