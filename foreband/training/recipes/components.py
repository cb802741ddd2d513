"""Fitting any model to one component of a decomposition, as if that were the series."""

from collections.abc import Mapping
from dataclasses import replace

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Singles
from foreband.schemas.errors import SettingsError
from foreband.training.data.examples import Examples, values_at
from foreband.training.recipes.feature_builder import FeatureBuilder
from foreband.training.recipes.overnight import WHOLE
from foreband.training.recipes.parts import Learner, Model, Selector
from foreband.training.recipes.residuals import point
from foreband.training.recipes.task import Task


def components_of(examples: Examples, source: str) -> Singles:
    """Return the output [examples, components, steps] of the decomposer named `source`.

    Raises SettingsError if there is no such decomposer, or it does not give components.
    """
    if source not in examples.inputs or examples.inputs[source].ndim != 3:
        raise SettingsError(f"there is no decomposer named {source!r} that gives components")
    return examples.inputs[source]


def outcomes_of(task: Task, source: str) -> Singles:
    """Return each component's future values, standardised, as [components, examples, horizon].

    A component's outcome is its newest value in the window that ends at the target, since that is
    the first decomposition to include the target. It is NaN if the series' outcome is unknown or no
    example has that origin. If the components sum to the series, their outcomes sum to its
    outcomes.
    """
    examples, parts = task.examples, components_of(task.examples, source)
    newest = parts[:, :, -1] * examples.scale[:, None]
    # Each window was centred on its own mean. Add that level to the smoothest component.
    some = parts[task.train[:: len(task.train) // 500 + 1]]
    roughness = (np.diff(some) ** 2).sum(axis=(0, 2)) + 1e-9
    level = np.argmax((some**2).sum(axis=(0, 2)) / roughness)
    newest[:, level] += examples.centre
    targets = examples.slot[:, None] + np.arange(1, examples.settings.horizon + 1)
    rows = examples.series
    later = np.stack([values_at(rows, examples.slot, each, rows, targets) for each in newest.T])
    later[level] -= examples.centre[:, None]
    standardised = (later / examples.scale[:, None]).clip(-100, 100)
    return np.where(np.isnan(examples.outcomes), np.nan, standardised).astype(np.float32)


class Swap(nn.Module):
    """A module that replaces the series in the graph's inputs with one of its components.

    The component is number `row` of the decomposer `source`. It is divided by `unit`, as are the
    inputs that hold a decomposer's forecast. If it is shorter than the window, zeros come first.
    """

    def __init__(self, examples: Examples, source: str, row: int, unit: float) -> None:
        super().__init__()
        self.source, self.row, self.unit = source, row, unit
        self.missing = examples.sizes.window - components_of(examples, source).shape[2]
        self.forecasts = [name for name, each in examples.inputs.items() if each.ndim == 2]

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the changed inputs, with the original series added under `WHOLE`."""
        window, component = inputs["window"], inputs[self.source][:, self.row] / self.unit
        if self.missing:
            component = torch.cat([0 * window[:, 0, : self.missing], component], dim=1)
        return {
            **inputs,
            **{name: inputs[name] / self.unit for name in self.forecasts},
            "window": torch.stack([component, window[:, 1]], dim=1),
            WHOLE: window[:, :1],
        }


class OnComponent(nn.Module):
    """A model of one component, wrapped to take the graph's ordinary inputs."""

    def __init__(self, swap: Swap, model: Model) -> None:
        super().__init__()
        self.swap, self.model = swap, model

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the component's points [batch, horizon], in the standardised series' units."""
        return self.swap.unit * point(self.model(self.swap(inputs)))


class Total(nn.Module):
    """A module that sums the point forecasts of several models, and multiplies by `factor`."""

    def __init__(self, models: list[Model], factor: float = 1.0) -> None:
        super().__init__()
        self.models, self.factor = nn.ModuleList(models), factor

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the scaled sum, as [batch, horizon]."""
        return self.factor * torch.stack([model(inputs) for model in self.models]).sum(dim=0)


def fit_component(
    learner: Learner,
    task: Task,
    source: str,
    row: int,
    outcomes: Singles,
    selector: Selector | None = None,
    whole: bool = False,
) -> Model:
    """Fit `learner` to `outcomes` [examples, horizon], with a component in the series' place.

    The component is number `row` of the decomposer `source`. With `whole`, the series itself is one
    more driver. A `selector` chooses the columns for this component, but drivers that the task has
    already dropped stay dropped. The returned model gives points.
    """
    examples = task.examples
    newest = components_of(examples, source)[task.train, row, -1:]
    swap = Swap(examples, source, row, max(float(newest.std()), 1e-3))
    swapped = swap({name: torch.from_numpy(each) for name, each in examples.inputs.items()})
    examples = replace(
        examples,
        settings=examples.settings.model_copy(update={"min": None, "max": None}),
        inputs={name: each.numpy() for name, each in swapped.items()},
        outcomes=outcomes / swap.unit,
    )
    # A slow component is best modelled in its changes, and a fast one about its mean.
    ahead = outcomes[task.train]
    persists = np.nansum((ahead - newest) ** 2) < np.nansum(ahead**2)
    inputs = msgspec.structs.replace(
        task.builder.inputs,
        anchor="last" if persists else "mean",
        components=(*task.builder.inputs.components, *[WHOLE] * whole),
    )
    builder = FeatureBuilder(examples[: int(task.train.max()) + 1], inputs)
    allowed = {*task.builder.channels, f"{WHOLE}_0"}
    builder = builder.keeping({k for k, name in enumerate(builder.sources) if name in allowed})
    task = task.but(examples=examples, builder=builder)
    return OnComponent(swap, learner.fit(task if selector is None else selector.narrow(task)))
