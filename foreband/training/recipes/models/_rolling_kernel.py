"""The rolling kernel regression of Fu et al. (2021), refitted inside the graph at each origin.

Screening the drivers, scaling, solving and forecasting are all tensor operations on one origin's
own inputs. So the refit cannot see the future, and keeps no state.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from foreband.training.data.examples import Examples
from foreband.training.recipes.feature_builder import FeatureBuilder

_CLIP = 4.0
"""Columns are clipped at this many deviations, because a polynomial extrapolates wildly."""
_STEPS = 60
"""The number of gradient steps in each refit."""


def huber_descent(
    kernel: Tensor, target: Tensor, used: Tensor, penalty: Tensor, threshold: float, steps: int
) -> Tensor:
    """Approximate `kernel_huber.huber_ridge` by Nesterov's accelerated gradient descent.

    Returns [..., lines + 1, penalties]: a weight for each line, and then the bias. `kernel`
    [..., lines, lines] must be centred. It and `target` [..., lines, 1] must be zero wherever the
    mask `used` [..., lines, 1] is zero.

    ONNX has no linear solver. Unlike conjugate gradients, this method does not magnify rounding
    errors, so every runtime gives nearly the same answer. A weak penalty needs more steps to
    converge, and stopping early acts like a stronger one.
    """
    curvature = kernel.square().sum(dim=(-2, -1), keepdim=True).sqrt() + penalty
    count = used.sum(dim=-2, keepdim=True).clamp(min=1)
    design = torch.cat([kernel, used], dim=-1)
    rate = torch.cat([used / curvature, 1 / count + 0 * penalty], dim=-2)
    decay = 1 - rate * penalty * torch.cat([used, 0 * count], dim=-2)
    root = (penalty / curvature).sqrt()
    momentum = (1 - root) / (1 + root)
    solution = lookahead = 0 * rate
    for step in range(steps):
        clipped_errors = (target - design @ lookahead).clamp(-threshold, threshold)
        moved = decay * lookahead + rate * torch.cat(
            [clipped_errors, clipped_errors.sum(dim=-2, keepdim=True)], dim=-2
        )
        solution, lookahead = (
            moved,
            moved + momentum.clamp(max=step / (step + 3)) * (moved - solution),
        )
    return solution


class WindowLines(nn.Module):
    """A module that builds a small regression table from each origin's window, for each band.

    The first lines are for training: up to `lines` of the window's newest values are their targets,
    and they cycle through the band's horizons. One line for each horizon to be forecast follows.
    The columns are the series' lags, the value a season before the target, the horizon, and each
    covariate at its best lag if that lag's correlation with the series exceeds `screening`.
    """

    target: Tensor
    """[bands, lines] The window index of each training line's target."""
    origin: Tensor
    """[bands, lines + horizons] The window index of each line's origin."""
    inside: Tensor
    """[bands, lines] 1 where all the lags of a training line lie inside the window."""
    horizon: Tensor
    """[bands, lines + horizons] Each line's horizon, counted from 1."""
    season: Tensor
    """[bands, lines + horizons] The window index of each target's seasonal lag."""
    has_season: Tensor
    """[bands, lines + horizons] 1 where that lag is wanted and lies inside the window."""
    own: Tensor
    """[bands, lags, lines + horizons] The window indices of the series' lags."""
    lagged: Tensor
    """[bands, drivers, lags, lines + horizons] Indices into the flattened covariates."""

    def __init__(
        self,
        examples: Examples,
        builder: FeatureBuilder,
        bands: Sequence[range],
        lines: int,
        screening: float,
    ) -> None:
        super().__init__()
        inputs, window, cycle = builder.inputs, builder.window, examples.sizes.cycle
        lags, driver_lags = (min(each, window // 4) for each in (inputs.lags, inputs.driver_lags))
        self.window, self.screening = window, screening
        self.count = count = min(lines, window - max(lags, driver_lags))
        asked = max(map(len, bands))
        horizon = np.array([np.resize(band, count + asked) for band in bands]) + 1
        horizon[:, count:] = [np.resize(band, asked) + 1 for band in bands]
        target = np.tile(np.arange(window - count, window + asked), (len(bands), 1))
        target[:, count:] = window - 1 + horizon[:, count:]
        origin = target - horizon
        season = target - cycle * -(-horizon // cycle)

        covariates = examples.settings.covariates
        self.drivers = [k for k, name in enumerate(covariates) if name in builder.channels[2:]]
        back = origin[:, None] - np.arange(driver_lags)[:, None]
        # A past covariate repeats its newest lag where a known one has its values at the target.
        known, past = np.stack([target, target - 1], axis=1), back[:, [0, 0]]
        lagged = [
            np.hstack([back, known if k < builder.known else past]).clip(min=0)
            + place * (window + builder.horizon)
            for place, k in enumerate(self.drivers)
        ]
        places = {
            "target": target[:, :count],
            "origin": origin,
            "season": season,
            "own": origin[:, None] - np.arange(lags)[:, None],
            "lagged": np.stack(lagged, axis=1) if lagged else np.zeros(1, int),
        }
        for name, each in places.items():
            self.register_buffer(name, torch.from_numpy(each.clip(min=0)))
        numbers = {
            "inside": origin[:, :count] >= max(lags, driver_lags) - 1,
            "horizon": horizon,
            "has_season": (season >= 0) & inputs.seasonal,
        }
        for name, each in numbers.items():
            self.register_buffer(name, torch.from_numpy(each).float())

    def forward(self, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the columns, the training lines' targets, and a mask of the usable lines.

        The columns are standardised, as [batch, bands, columns, lines + horizons]. The targets are
        changes from each line's origin. They and the mask are [batch, bands, 1, lines].
        """
        values, observed = inputs["window"][:, 0], inputs["window"][:, 1]
        used = (observed[:, self.target] * self.inside)[:, :, None]
        lags, newest = values[:, self.own], values[:, self.origin][:, :, None]
        # Differences carry the same information as the older lags. They are less correlated, so
        # the descent converges in fewer steps.
        own = torch.cat([newest, lags[:, :, :-1] - lags[:, :, 1:]], dim=2)
        everywhere = 0 * newest + 1
        seasonal = values[:, self.season][:, :, None] - newest
        columns = [
            self._standardised(own, everywhere, used),
            self._standardised(seasonal, everywhere * self.has_season[:, None], used),
            self._standardised(everywhere * self.horizon[:, None], everywhere, used),
        ]
        if self.drivers:
            columns.append(self._screened(inputs["covariates"][:, self.drivers], values, used))
        change = values[:, self.target][:, :, None] - newest[..., : self.count]
        return torch.cat(columns, dim=2), change, used

    def _screened(self, covariates: Tensor, values: Tensor, used: Tensor) -> Tensor:
        """Return each driver's best lag, or zeros, as [batch, bands, drivers, lines + horizons]."""
        drivers, mask = covariates[:, :, 0].clamp(-1e15, 1e15), covariates[:, :, 1]
        known, used = mask.flatten(1)[:, self.lagged], used[:, :, None]

        def correlated(drivers: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
            columns = self._standardised(drivers.flatten(1)[:, self.lagged], known, used)
            outcome = self._standardised(values[:, self.target][:, :, None, None], used, used)
            products = (columns[..., : self.count] * outcome).sum(dim=-1)
            return columns, products.abs() / used.sum(dim=-1).clamp(min=1)

        columns, pearson = correlated(drivers, values)
        _, spearman = correlated(self._ranks(drivers, mask), self._ranks(values, 0 * values + 1))
        # Round, so that every runtime picks the first of lags that tie, as a trend's lags do.
        strength = (1000 * torch.maximum(pearson, spearman)).round()
        ordered = strength - torch.linspace(0, 0.4, int(self.lagged.shape[2]))
        best = ordered >= ordered.amax(dim=-1, keepdim=True)
        passed = best.float() * (strength > 1000 * self.screening).float()
        return (columns * passed[..., None]).sum(dim=-2)

    def _ranks(self, values: Tensor, mask: Tensor) -> Tensor:
        """Rank each value, up to a constant, among the known values at the lines' targets."""
        among = slice(self.window - self.count, self.window)
        order = (values[..., None] - values[..., None, among]).sign()
        return (order @ mask[..., among, None])[..., 0]

    def _standardised(self, values: Tensor, known: Tensor, used: Tensor) -> Tensor:
        """Standardise the last axis by the used training lines. Unknown or flat values give 0."""
        weights = known[..., : self.count] * used
        weights = weights / weights.sum(dim=-1, keepdim=True).clamp(min=1)
        mean = (weights * values[..., : self.count]).sum(dim=-1, keepdim=True)
        centred = (values - mean) * known
        deviation = (weights * centred[..., : self.count].square()).sum(dim=-1, keepdim=True).sqrt()
        varies = (deviation > 1e-5 * mean.abs() + 1e-9).float()
        return (varies * centred / deviation.clamp(min=1e-9)).clamp(-_CLIP, _CLIP)


class RollingKernel(nn.Module):
    """A module that fits a kernel regression for each band at each origin, and forecasts by it.

    `penalties` are [bands, choices]. Several choices are solved with one kernel matrix, which makes
    a search over them cheap. `degree` is that of the polynomial kernel, and `threshold` is Huber's.
    """

    penalties: Tensor

    def __init__(
        self,
        lines: WindowLines,
        bands: Sequence[range],
        penalties: Sequence[Sequence[float]],
        degree: int,
        threshold: float,
    ) -> None:
        super().__init__()
        self.lines, self.degree, self.threshold = lines, degree, threshold
        asked = max(map(len, bands))
        self.asked = [k * asked + step for k, band in enumerate(bands) for step in range(len(band))]
        self.register_buffer("penalties", torch.tensor(penalties).float()[:, None])

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return points [batch, horizons of the bands], with a last axis if choices are several."""
        columns, change, used = self.lines(inputs)
        count, share = self.lines.count, used / used.sum(dim=-1, keepdim=True).clamp(min=1)
        mean = (share * change).sum(dim=-1, keepdim=True)
        unit = (share * (change - mean).square()).sum(dim=-1, keepdim=True).sqrt().clamp(min=1e-4)

        kernel = (columns.transpose(2, 3) @ columns[..., :count] + 1) ** self.degree
        # With a free bias, centring changes no forecast. It removes the steepest direction.
        kernel = kernel - share @ kernel[:, :, :count]
        kernel = (kernel - kernel @ share.transpose(2, 3)) * used
        target, used = ((change - mean) / unit * used).transpose(2, 3), used.transpose(2, 3)
        solution = huber_descent(
            kernel[:, :, :count] * used, target, used, self.penalties, self.threshold, _STEPS
        )
        fitted = kernel[:, :, count:] @ solution[:, :, :count] + solution[:, :, count:]
        points: Tensor = (mean + unit * fitted).flatten(1, 2)[:, self.asked]
        points = points + inputs["window"][:, 0, -1:, None]
        return points[..., 0] if int(self.penalties.shape[2]) == 1 else points
