"""How many targets the members' decoders may skip, at next to no cost in loss."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch

from foreband.training.data.examples import Examples
from foreband.training.default.ensemble import Ensemble
from foreband.training.default.fitting import compress, pinball
from foreband.training.default.shares import LEAST_CASES
from foreband.training.default.turns import Turns

TOLERANCE = 0.0025
"""The share by which a stride may raise the loss."""
_STRIDES = (2, 3, 4, 6, 8, 12)
"""Beyond the last, the decoders are too small a part of the work to matter."""
_LEAST_TURNS = 4
"""Of each member over the horizon."""
_FITTED_ROWS, _SCORED_ROWS = 512, 1024

Merge = Callable[[Turns | None], Ensemble]
"""Merges some members with these turns, or with none."""


@torch.no_grad()
def choose_stride(earlier: Examples, unseen: Examples, merge: Merge, seed: int) -> int:
    """The longest stride whose loss on `unseen` is within `TOLERANCE` of that with no turns.

    The members should have learnt from `earlier` alone. Whatever they have memorised of `unseen`
    makes a stride look worse than it is.
    """
    horizon = unseen.settings.horizon
    strides = [stride for stride in _STRIDES if _LEAST_TURNS * stride <= horizon]
    if not strides or len(unseen) < LEAST_CASES * horizon:
        return 1
    sample = _sample(unseen, _SCORED_ROWS, seed)
    batches = [torch.from_numpy(values).split(128) for values in sample.inputs.values()]
    outcomes, limits = (compress(torch.from_numpy(x)) for x in (sample.outcomes, sample.limits))
    levels = torch.tensor(sample.settings.levels)

    def loss(ensemble: Ensemble) -> float:
        quantiles = compress(torch.cat(list(map(ensemble, *batches))))
        return float(pinball(quantiles, outcomes, limits, levels))

    chosen, most = 1, (1 + TOLERANCE) * loss(merge(None))
    for stride, ensemble in zip(strides, _thinned(earlier, merge, strides, seed), strict=True):
        if not loss(ensemble) <= most:
            break
        chosen = stride
    return chosen


def with_stride(examples: Examples, merge: Merge, stride: int, seed: int) -> Ensemble:
    """The ensemble whose members take turns at `stride`, fitted on `examples`."""
    return merge(None) if stride == 1 else next(_thinned(examples, merge, [stride], seed))


def _thinned(
    examples: Examples, merge: Merge, strides: Iterable[int], seed: int
) -> Iterator[Ensemble]:
    full, inputs = merge(None), _sample(examples, _FITTED_ROWS, seed).inputs.values()
    seen, outputs = full.decoded(*map(torch.from_numpy, inputs))
    for stride in strides:
        turns = Turns(examples.settings.horizon, len(full.decoders), stride)
        turns.fit(seen, outputs)
        yield merge(turns)


def _sample(examples: Examples, rows: int, seed: int) -> Examples:
    return examples[np.random.default_rng(seed).permutation(len(examples))[:rows]]
