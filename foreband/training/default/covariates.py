"""Scaling of covariates, their linear effect on the series, and dropout of them in training."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from foreband.training.data.examples import Examples

_DROPOUT_SHARE = 0.15
"""The share of the training examples in which covariates are masked."""
_UNSEEN_SHARE = 0.05
"""The share of the training examples in which the series is shown as one that was never met."""
_SWEEPS = 3
"""The number of Gauss-Seidel sweeps that solve the regression in `response`."""


class CovariateScaler(nn.Module):
    """A module that standardises covariates by their mean and deviation in training.

    A trending covariate, such as a price, soon leaves the range seen in training. So each origin's
    values are shifted until their mean lies within the range of the training examples' means, and
    are scaled down if their deviation is more than twice that of training. Their changes then stay
    informative however far they move. A masked value becomes zero, and so does a covariate that was
    constant in training.
    """

    mean: Tensor
    """[covariates, 1] The training mean, in each covariate's own units."""
    deviation: Tensor
    """[covariates, 1] The standard deviation in training, or infinity for a constant."""
    lowest: Tensor
    """[covariates, 1] The lowest mean of any one training example, standardised."""
    highest: Tensor
    """[covariates, 1] The highest mean of any one training example, standardised."""
    least: Tensor
    """[covariates, 1] The lowest single value in training, standardised."""
    most: Tensor
    """[covariates, 1] The highest single value in training, standardised."""

    def __init__(self, examples: Examples) -> None:
        super().__init__()
        self.window, given = examples.sizes.window, examples.inputs["covariates"]
        newest = given[..., self.window - 1 : self.window + 1].astype(np.float64)
        values, mask = newest[:, :, 0], newest[:, :, 1]
        count = np.maximum(mask.sum(axis=(0, 2)), 1)[:, None]
        mean = values.sum(axis=(0, 2))[:, None] / count
        deviation = np.sqrt((mask * (values - mean) ** 2).sum(axis=(0, 2))[:, None] / count)
        self.register_buffer("mean", torch.tensor(mean).float())
        self.register_buffer(
            "deviation", torch.tensor(np.where(deviation > 0, deviation, np.inf)).float()
        )
        means, _ = self._moments(
            *self.standardised(torch.from_numpy(given[:: len(given) // 2000 + 1]))
        )
        scores = np.where(mask > 0, (values - mean) / self.deviation.numpy(), 0)
        self.register_buffer("least", torch.tensor(scores.min(axis=(0, 2))[:, None]).float())
        self.register_buffer("most", torch.tensor(scores.max(axis=(0, 2))[:, None]).float())
        self.register_buffer("lowest", means.amin(dim=0))
        self.register_buffer("highest", means.amax(dim=0))

    def forward(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scaled values and their mask, each [batch, covariates, window + horizon].

        `covariates` is the graph's input [batch, covariates, 2, window + horizon], which holds the
        values and then a mask that is 1 where a value is present.
        """
        values, mask = self.standardised(covariates)
        mean, deviation = self._moments(values, mask)
        centre = torch.minimum(torch.maximum(mean, self.lowest), self.highest)
        return (centre + ((values - mean) / deviation.clamp(min=2) * 2)) * mask, mask

    def bounded(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return values and mask as `forward` does, but within eight deviations."""
        values, mask = self.forward(covariates)
        return values.clamp(-8, 8), mask

    def change_units(self, mean: Tensor, deviation: Tensor) -> None:
        """Standardise by this `mean` and `deviation` instead, changing the module in place.

        The ranges are converted, so they still describe this scaler's training examples.
        """
        for bound in (self.lowest, self.highest, self.least, self.most):
            value = self.mean + bound * self.deviation.nan_to_num(posinf=0)
            bound.copy_((value - mean) / deviation)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation)

    def standardised(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return values and mask as `forward` does, but with no adjustment for a trend."""
        values, mask = covariates[:, :, 0], covariates[:, :, 1]
        return ((values - self.mean) / self.deviation).clamp(-1e6, 1e6) * mask, mask

    def _moments(self, values: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        count = mask.sum(dim=2, keepdim=True).clamp(min=1)
        mean = values.sum(dim=2, keepdim=True) / count
        return mean, (mask * (values - mean)).square().sum(dim=2, keepdim=True).div(count).sqrt()


def response(values: Tensor, observed: Tensor, known: Tensor, mask: Tensor, period: int) -> Tensor:
    """Return the slope of the series on each known covariate, as [batch, covariates, 1].

    Each origin gets a ridge regression within its own window. `values` and their mask `observed`
    are [batch, window]; `known` and its `mask` are [batch, covariates, window]. Both sides are
    differenced over `period` steps, which removes their daily shapes.
    """
    differences = (values[:, period:] - values[:, :-period])[:, :, None]
    usable = (
        (observed[:, period:] * observed[:, :-period])[:, None]
        * mask[..., period:]
        * mask[..., :-period]
    )
    changes = (known[..., period:] - known[..., :-period]) * usable
    products, moments = changes @ changes.transpose(1, 2), changes @ differences
    squares = changes.square().sum(dim=2, keepdim=True)
    ridge = 0.01 * squares + 0.002 * differences.shape[1]
    # ONNX has no matrix inverse, so the normal equations are solved by Gauss-Seidel iteration.
    slopes, count = 0 * moments, len(torch.unbind(moments, dim=1))
    for only in torch.eye(count)[:, :, None].repeat(_SWEEPS if count > 1 else 1, 1, 1).unbind():
        slopes = slopes + only * (moments - products @ slopes - ridge * slopes) / (squares + ridge)
    return slopes


def with_dropout(examples: Examples, seed: int) -> Examples:
    """Return a copy of the examples with some covariates masked at random.

    This teaches a network to forecast when a covariate's feed fails. A covariate is masked from a
    random step before or after the origin, either to the end or for up to six steps. The validation
    examples stay complete, because they measure the network in normal operation. A few examples
    also lose their series' name, which only a response model reads.
    """
    given, random = examples.inputs["covariates"].copy(), np.random.default_rng(seed)
    _, columns, _, length = given.shape
    window, horizon = examples.sizes.window, examples.sizes.horizon
    rows = np.flatnonzero(random.random(examples.split()[0].stop) < _DROPOUT_SHARE)
    ages = np.exp(random.uniform(0, np.log(4 * window), len(rows))) - horizon / 2
    first = np.where(
        random.random(len(rows)) < 0.2, random.integers(window, length, len(rows)), window - ages
    )
    lasting = np.where(random.random(len(rows)) < 0.15, random.integers(1, 7, len(rows)), np.inf)
    since = np.arange(length) - first[:, None]
    lost = (random.random((len(rows), columns)) < 0.5) | (
        np.arange(columns) == random.integers(columns, size=(len(rows), 1))
    )
    given[rows] *= ~(
        lost[:, :, None, None] & ((since >= 0) & (since < lasting[:, None]))[:, None, None]
    )
    series = examples.series.copy()
    series[np.flatnonzero(random.random(examples.split()[0].stop) < _UNSEEN_SHARE)] = -1
    inputs, names = examples.inputs | {"covariates": given}, (*examples.names, "")
    return replace(examples, inputs=inputs, series=series, names=names)
