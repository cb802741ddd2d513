"""The `best` combiner, which selects one model instead of mixing them."""

from collections.abc import Mapping

import numpy as np
import torch

from foreband.training.recipes.parts import Combiner, Model
from foreband.training.recipes.residuals import point
from foreband.training.recipes.task import Task


class Best(Combiner, frozen=True):
    """A combiner that keeps the model with the least mean absolute error in validation."""

    def combine(self, models: Mapping[str, Model], task: Task) -> Model:
        """Return the best model, and record every model's error as the finding `comparison`."""
        outcomes, errors = task.examples.outcomes[task.validation], {}
        for name, model in models.items():
            points = point(torch.from_numpy(task.predict(model, task.validation))).numpy()
            errors[name] = float(f"{np.nanmean(abs(outcomes - points)):.6g}")
        chosen = min(errors, key=errors.__getitem__)
        task.findings["comparison"] = {"errors": errors, "chosen": chosen}
        return models[chosen]
