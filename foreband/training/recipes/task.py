"""The `Task` that every part is given: examples, their split, and a builder of features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Integers, Singles
from foreband.training.data.examples import Examples
from foreband.training.recipe import Progress
from foreband.training.recipes.feature_builder import FeatureBatch, FeatureBuilder

_CHUNK = 512
"""The number of examples that pass through a model at once."""
_VALIDATION_SHARE = 0.15
"""The share of a task's examples, taking the newest, that are validation rows."""


class Sample(NamedTuple):
    """A regression's data: one line for each pair of an origin and a target, in time order.

    It holds no NaN, because pairs with an unknown outcome are left out.
    """

    values: Singles
    """[lines, columns] The features that `FeatureBuilder.columns` or its `candidates` names."""
    change: Singles
    """[lines] The outcome less the anchor, which is what a model has to learn."""
    anchor: Singles
    """[lines] The anchor, so that `anchor + change` is the standardised outcome."""


@dataclass(frozen=True)
class Task:
    """The data that a part is fitted on, and the places where it reports back."""

    examples: Examples
    """The examples, with the decomposers' outputs among their `inputs`. The newest of the history
    are not here: they are withheld to score the finished recipe."""
    builder: FeatureBuilder
    train: Integers
    """The indices of the examples to learn from."""
    validation: Integers
    """The indices of later examples, which have no target in common with `train`."""
    seed: int = 0
    progress: Progress = lambda share: None
    findings: dict[str, Any] = field(default_factory=dict)
    """Diagnostics that parts add in place, as plain JSON values. They go into the manifest."""

    @staticmethod
    def rows(examples: Examples) -> tuple[Integers, Integers]:
        """Split the examples by time, and return the indices for `train` and `validation`."""
        train, validation = examples.split(_VALIDATION_SHARE)
        return np.arange(len(examples))[train], np.arange(len(examples))[validation]

    def but(self, **changes: Any) -> Self:
        """Return a copy with these fields replaced. It shares `findings` with this task."""
        return replace(self, **changes)

    def share(self, count: int, name: str) -> Self:
        """Return the task for one of `count` models that a part fits.

        It reports 1 / `count` of the progress, and keeps its findings under `members`, by `name`.
        """
        findings = self.findings.setdefault("members", {}).setdefault(name, {})
        return self.but(progress=lambda share: self.progress(share / count), findings=findings)

    def predict(self, model: nn.Module, rows: Integers) -> Singles:
        """Return the model's points [rows, horizon] or quantiles [rows, horizon, levels]."""
        return predict(model, self.examples, rows)

    def features(self, rows: Integers) -> FeatureBatch:
        """Compute the builder's features for these rows, without gradients."""
        with torch.no_grad():
            parts = [self.builder(inputs) for inputs in _chunks(self.examples, rows)]
        return FeatureBatch(*(torch.cat(part) for part in zip(*parts, strict=True)))

    def sample(
        self,
        rows: Integers,
        most: int,
        horizons: Sequence[int] | None = None,
        candidates: bool = False,
    ) -> Sample:
        """Draw at most `most` pairs of an origin in `rows` and a horizon, with their features.

        `horizons` are counted from 0, and default to all. The columns are those of
        `FeatureBatch.table`, or with `candidates` only those that a selector may drop. The draw
        depends on `seed`.
        """
        known = np.isfinite(self.examples.outcomes[rows])
        if horizons is not None:
            known &= np.isin(np.arange(known.shape[1]), horizons)
        cells = np.argwhere(known)
        chosen = np.sort(np.random.default_rng(self.seed).permutation(len(cells))[:most])
        place, target = cells[chosen].T
        used, line = np.unique(rows[place], return_inverse=True)
        features = self.features(used)
        values = np.hstack([features.lags.numpy()[line], features.ahead.numpy()[line, target]])
        anchor = features.anchor.numpy()[line, target]
        change = self.examples.outcomes[rows[place], target] - anchor
        return Sample(
            values[:, : len(self.builder.candidates)] if candidates else values, change, anchor
        )


def predict(model: nn.Module, examples: Examples, rows: Integers) -> Singles:
    """Return the model's forecasts for these rows, and leave it in evaluation mode."""
    model.eval()
    with torch.no_grad():
        return torch.cat([model(inputs) for inputs in _chunks(examples, rows)]).numpy()


def _chunks(examples: Examples, rows: Integers) -> Iterator[dict[str, Tensor]]:
    for start in range(0, len(rows), _CHUNK):
        part = rows[start : start + _CHUNK]
        yield {name: torch.from_numpy(values[part]) for name, values in examples.inputs.items()}
