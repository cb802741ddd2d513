"""Small operations on tensors that the parts of the default graph share."""

import math

import torch
from torch import Tensor


def soft_clip(values: Tensor) -> Tensor:
    """Limit standardised values softly to (-6, 6), so that a spike cannot swamp a layer."""
    sixth = values / 6
    return values / torch.sqrt(1 + sixth * sixth)


def pooling(length: int, bins: int) -> Tensor:
    """Return a matrix [length, at most `bins`] whose columns average runs of consecutive steps.

    The first column averages the last steps. The last column's run may be shorter than the rest.
    """
    width = math.ceil(length / bins) if length else 1
    member = torch.arange(length).flip(0)[:, None] // width == torch.arange(
        math.ceil(length / width)
    )
    return member / member.sum(dim=0)


def batch_last(values: Tensor) -> Tensor:
    """Move the batch axis from first to last, as `values.movedim(0, -1)` does.

    It is written as the transpose of a matrix, which is the form that ONNX Runtime runs fastest.
    """
    return values.flatten(1).t().reshape(*map(int, values.shape[1:]), -1)
