"""The `cqr` tuner: ensemble conformalised quantile regression (CQR).

CQR is by Romano, Patterson and Candès (2019), and its ensemble form by Jensen, Bianchi and Anfinsen
(2022).
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats, Singles
from foreband.training.recipes.blocks import disjoint_blocks
from foreband.training.recipes.parts import Count, Model, Tuner
from foreband.training.recipes.residuals import Offset, by_horizon
from foreband.training.recipes.task import Task


class Mean(nn.Module):
    """A module that averages the quantiles of several models, level by level."""

    def __init__(self, models: Sequence[Model]) -> None:
        super().__init__()
        self.models = nn.ModuleList(models)

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return quantiles [batch, horizon, levels]."""
        return torch.stack([model(inputs) for model in self.models]).mean(dim=0)


class EnsembleCqr(Tuner, frozen=True):
    """A tuner that averages models fitted on disjoint blocks of time, and shifts each bound.

    The shifts come from out-of-sample errors: each row is forecast by the mean of the models that
    did not learn it. With one block, this is split CQR on the validation rows.
    """

    blocks: Count = 3
    """The number of blocks, and so of models. A short table gets as many as it can fill."""
    scores: Count = 2000
    """The most rows, taking the newest, whose errors set the shifts."""

    def tune(self, fit: Callable[[Task], Model], task: Task) -> Model:
        """Fit a model on each block, and return their mean with conformal offsets added."""
        blocks = disjoint_blocks(task, self.blocks)
        models = [
            fit(task.share(len(blocks), f"block {number}").but(train=block))
            for number, block in enumerate(blocks, 1)
        ]
        unseen = [
            (rows, Mean([model for model in models if model is not own]))
            for rows, own in zip([*blocks, task.validation], [*models, None], strict=True)
            if len(models) > 1 or own is None
        ]
        scored = np.concatenate([rows for rows, _ in unseen])[-self.scores :]
        quantiles = np.concatenate([task.predict(model, rows) for rows, model in unseen])
        limits = task.examples.limits[scored, None]
        quantiles = np.clip(quantiles[-self.scores :], limits[..., :1], limits[..., 1:])
        errors = task.examples.outcomes[scored, :, None] - quantiles
        return Offset(Mean(models), corrections(errors, task.examples.settings.levels))


def corrections(errors: Singles, levels: Sequence[float]) -> Floats:
    """Return the conformal offsets [horizon, levels] to add to the quantiles.

    `errors` [rows, horizon, levels] are outcomes less quantiles. Each bound is corrected by its own
    errors, so that each tail gets its own nominal share of misses. The median's offset is zero.
    """
    offsets = np.zeros(errors.shape[1:])
    for index, level in enumerate(levels):
        if outward := np.sign(level - 0.5):
            for horizon, known in enumerate(by_horizon(errors[..., index])):
                shift = conformal_quantile(outward * known, max(level, 1 - level))
                offsets[horizon, index] = outward * shift
    return offsets


def conformal_quantile(scores: Singles, coverage: float) -> float:
    """Return the ceil((n + 1) * coverage)-th smallest of n conformity scores.

    Where that rank exceeds n, theory gives an infinite bound. The largest score is returned
    instead.

    >>> conformal_quantile(np.arange(1, 20), 0.9)
    18.0
    """
    rank = min(math.ceil(round((len(scores) + 1) * coverage, 9)), len(scores))
    return float(np.partition(scores, rank - 1)[rank - 1])
