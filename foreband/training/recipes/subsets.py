"""Choosing how many of a selector's top-ranked drivers to use, by validation loss."""

from collections.abc import Callable, Sequence

import numpy as np

from foreband.methods.scores import pinball
from foreband.training.recipes.feature_builder import OWN
from foreband.training.recipes.parts import Model
from foreband.training.recipes.task import Task


def best_subset(fit: Callable[[Task], Model], task: Task, sizes: Sequence[int]) -> Model:
    """Fit a model on the top drivers for each count in `sizes`, and return the best model.

    `task` must come from `Selector.narrow`, and a driver has the rank of its best column. Models
    are compared by their pinball loss on the validation rows. The losses are added to
    `task.findings`, where the columns of the dropped drivers are marked as not kept.
    """
    features = task.findings["features"]
    sources = dict(zip(task.builder.candidates, task.builder.sources, strict=True))
    ranked = dict.fromkeys(sources[each["name"]] for each in features if each["name"] in sources)
    drivers = [name for name in ranked if name not in OWN]
    sizes = sorted({min(size, len(drivers)) for size in sizes})

    outcomes, levels = (
        task.examples.outcomes[task.validation],
        np.array(task.examples.settings.levels),
    )
    models, losses = {}, {}
    for size in sizes:
        kept = [k for k, name in enumerate(task.builder.sources) if name not in drivers[size:]]
        models[size] = fit(
            task.share(len(sizes), f"top {size}").but(builder=task.builder.keeping(kept))
        )
        quantiles = task.predict(models[size], task.validation)
        losses[size] = float(np.nanmean(pinball(quantiles, outcomes, levels)))

    best = min(sizes, key=losses.__getitem__)
    task.findings["subsets"] = [
        {"drivers": drivers[:size], "loss": float(f"{losses[size]:.6g}"), "kept": size == best}
        for size in sizes
    ]
    for each in features:
        each["kept"] = each["kept"] and sources.get(each["name"]) not in drivers[best:]
    return models[best]
