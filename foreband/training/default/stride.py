"""Choosing how many targets the decoders may skip at almost no cost in loss. See `turns`."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch

from foreband.training.data.examples import Examples
from foreband.training.default.ensemble import Ensemble
from foreband.training.default.fitting import compress, pinball
from foreband.training.default.shares import LEAST_CASES
from foreband.training.default.turns import Turns

TOLERANCE = 0.0025
"""The share by which a stride may raise the validation loss."""
_STRIDES = (2, 3, 4, 6, 8, 12)
"""The strides that are tried. Beyond the last, the decoders cost too little to matter."""
_LEAST_DECODED = 4
"""The fewest strides that must fit in the horizon."""
_FITTED_ROWS, _SCORED_ROWS = 512, 1024
"""The most examples on which the interpolation is fitted, and on which a stride is scored."""

Merge = Callable[[Turns | None], Ensemble]
"""A function that builds the `Ensemble` with the given `Turns`, or with no skipping for None."""


@torch.no_grad()
def choose_stride(earlier: Examples, unseen: Examples, merge: Merge, seed: int) -> int:
    """Return the last stride before one that raises the loss by more than `TOLERANCE`.

    Strides are tried in ascending order on the held-out examples `unseen`. The result is 1 if the
    horizon is short or those examples are few. The members should have learnt from `earlier` alone,
    because whatever they have memorised of `unseen` makes a stride look worse than it is.
    """
    horizon = unseen.settings.horizon
    strides = [stride for stride in _STRIDES if _LEAST_DECODED * stride <= horizon]
    if not strides or len(unseen) < LEAST_CASES * horizon:
        return 1
    sample, full = _sample(unseen, _SCORED_ROWS, seed), merge(None)
    batches = [torch.from_numpy(x).split(128) for x in full.features.inputs_of(sample).values()]
    outcomes, limits = (compress(torch.from_numpy(x)) for x in (sample.outcomes, sample.limits))
    levels = torch.tensor(sample.settings.levels)

    def loss(ensemble: Ensemble) -> float:
        quantiles = compress(torch.cat(list(map(ensemble, *batches))))
        return float(pinball(quantiles, outcomes, limits, levels))

    chosen, most = 1, (1 + TOLERANCE) * loss(full)
    for stride, ensemble in zip(
        strides, _strided_ensembles(earlier, merge, strides, seed), strict=True
    ):
        if not loss(ensemble) <= most:
            break
        chosen = stride
    return chosen


def with_stride(examples: Examples, merge: Merge, stride: int, seed: int) -> Ensemble:
    """Return the ensemble that decodes at `stride`, with its interpolation fitted on `examples`."""
    return merge(None) if stride == 1 else next(_strided_ensembles(examples, merge, [stride], seed))


def _strided_ensembles(
    examples: Examples, merge: Merge, strides: Iterable[int], seed: int
) -> Iterator[Ensemble]:
    """Yield a fitted ensemble for each stride. The decoders' full outputs are computed once."""
    full = merge(None)
    inputs = full.features.inputs_of(_sample(examples, _FITTED_ROWS, seed)).values()
    decoder_input, outputs = full.decoded(*map(torch.from_numpy, inputs))
    for stride in strides:
        turns = Turns(examples.settings.horizon, len(full.decoders), stride)
        turns.fit(decoder_input, outputs)
        yield merge(turns)


def _sample(examples: Examples, rows: int, seed: int) -> Examples:
    return examples[np.random.default_rng(seed).permutation(len(examples))[:rows]]
