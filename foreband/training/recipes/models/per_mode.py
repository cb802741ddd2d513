"""The `per-mode` model, which forecasts each component (mode) of a decomposition separately."""

from foreband.training.recipes.components import Total, fit_component, outcomes_of
from foreband.training.recipes.parts import Learner, Model, Selector
from foreband.training.recipes.spec import Spec
from foreband.training.recipes.task import Task


class PerMode(Learner, frozen=True):
    """A learner that fits `model` to each component, and sums the components' forecasts."""

    source: str
    """The name of the decomposer."""
    model: Spec
    """The table of the model that each component gets."""
    selector: Spec | None = None
    """The table of a selector that chooses the columns for each component separately."""
    whole: bool = True
    """Give each model the series itself as a driver, beside its own component."""

    def __post_init__(self) -> None:
        """Validate the nested tables, and fill in their defaults for the manifest."""
        self.model.update(Learner.of(self.model).table())
        if self.selector is not None:
            self.selector.update(Selector.of(self.selector).table())

    def fit(self, task: Task) -> Model:
        """Fit a model for each component, and return their sum, which gives points."""
        outcomes, learner = outcomes_of(task, self.source), Learner.of(self.model)
        selector = None if self.selector is None else Selector.of(self.selector)
        models = []
        for row, ahead in enumerate(outcomes):
            member = task.share(len(outcomes), f"{self.source}_{row}")
            models.append(
                fit_component(learner, member, self.source, row, ahead, selector, self.whole)
            )
        return Total(models)
