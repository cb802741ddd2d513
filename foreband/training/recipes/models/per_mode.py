"""A model for each component of a decomposition. The forecast is the sum of theirs."""

from foreband.training.recipes.components import Total, fit_component, outcomes_of
from foreband.training.recipes.parts import Learner, Model, Selector
from foreband.training.recipes.spec import Spec
from foreband.training.recipes.task import Task


class PerMode(Learner, frozen=True):
    source: str
    """The decomposer."""
    model: Spec
    selector: Spec | None = None
    """Chooses columns for each component afresh."""
    whole: bool = True
    """Each model sees the series as well as its own component."""

    def __post_init__(self) -> None:
        self.model.update(Learner.of(self.model).table())
        if self.selector is not None:
            self.selector.update(Selector.of(self.selector).table())

    def fit(self, task: Task) -> Model:
        outcomes, learner = outcomes_of(task, self.source), Learner.of(self.model)
        selector = None if self.selector is None else Selector.of(self.selector)
        models = []
        for row, ahead in enumerate(outcomes):
            member = task.share(len(outcomes), f"{self.source}_{row}")
            models.append(
                fit_component(learner, member, self.source, row, ahead, selector, self.whole)
            )
        return Total(models)
