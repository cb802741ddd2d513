"""The response model as served: the curve, matched to a window and corrected by its errors."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Integers, Singles
from foreband.schemas.manifest import Response
from foreband.stream.core.base.calendar import FEATURES, YEARLY_FEATURES
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features.origins import PATH_FEATURES
from foreband.stream.models.response_inputs import response_inputs
from foreband.training.data.examples import Examples
from foreband.training.default.response.curve import POOLS, Curves
from foreband.training.default.response.signals import VIEWS, Signals
from foreband.training.default.tensors import batch_last

FOLDS = 4
"""The number of folds into which the history is cut. Each has a curve that has not learnt it."""
VALIDATION, FINAL = FOLDS, FOLDS + 1
"""The two further curves: one has learnt all but the validation period, and one has learnt all."""
_RECENT, _OLDER = 24, 16
"""The most steps of the newest cycle, and of the rest of the window, at which errors are taken."""
_INDEPENDENT = 8
"""About how many of those errors are independent of each other."""
_LEAST_YEARS = 1.1
"""The least history with which the curve reads the time of year."""
_ERROR_VIEWS, _TERMS = 4, 7


class Explained(NamedTuple):
    """What the response model knows at some origins, in their standardised units."""

    curve: Tensor
    """[horizon, 1, batch] The curve at the targets, matched to the window."""
    errors: Tensor
    """[ages, batch] The readings less the curve, or 0 where there is no reading."""
    log_error: Tensor
    """[1, batch] The logarithm of the curve's mean absolute error in the window."""
    terms: Tensor
    """[horizon, terms, batch] What moves the forecast away from the fallback's. In order, they are:

    - the curve less the fallback's forecast;
    - the curve's error at the origin, a cycle before the target, in the last few hours, and at the
      target's phase throughout the window;
    - the distance from the window's level to the one that the series' own units give the curve;
    - the change from using the window's gain alone.
    """
    ends: Tensor
    """[batch, 2, known] The matched curve's slope at each covariate's low end and high end, for one
    deviation of the covariate."""


class ResponseModel(nn.Module):
    """A module that runs the curve over an origin's window and targets.

    The curve is in a series' own units, which may be unknown or out of date. So it is moved to the
    window's level, and its gain is that of a regression on the window, as far as the window refutes
    those units. `examples` set the shapes. `fitting` sets the weights and the `description`.
    """

    spacing: Tensor
    """[ages, 1] The number of the window's steps that each error stands for."""
    error_views: Tensor
    """[horizon * views, ages] Averages the errors for each target."""
    slopes: Tensor
    """[horizon, 1, terms] The weights of `Explained.terms` in the forecast."""
    ends: Tensor
    """[pools, 2, known] The slopes at the ends of each pool's curve, before any gain."""
    block: Tensor
    """The number of consecutive steps that are in the same fold."""
    pools: Tensor
    """The number of pools that have series."""

    def __init__(self, examples: Examples, seed: int) -> None:
        super().__init__()
        sizes, known = examples.sizes, len(examples.settings.known)
        ages, ahead = _ages(sizes), np.arange(1, sizes.horizon + 1)
        self.description = Response(tuple(ages.tolist()), {})
        self.chosen = FINAL
        """The curve that `forward` uses."""
        self.signals = Signals(sizes, torch.from_numpy(sizes.window - 1 + np.r_[-ages, ahead]))
        used = [examples.years > _LEAST_YEARS or name not in YEARLY_FEATURES for name in FEATURES]
        self.curves = Curves(FINAL + 1, torch.tensor(used + [True] * known * VIEWS).float(), seed)
        self.register_buffer("spacing", torch.from_numpy(np.gradient(ages)[:, None]).float(), False)
        self.register_buffer("error_views", _error_views(ages, ahead, sizes.cycle), False)
        self.register_buffer("slopes", torch.zeros(sizes.horizon, 1, _TERMS))
        self.register_buffer("ends", torch.zeros(1 + POOLS, 2, known))
        span = int(np.ptp(examples.slot))
        # A fold's block must outlast the weather, or its neighbours would give it away.
        block = min(2 * max(sizes.window, 2 * sizes.horizon), span // (2 * FOLDS))
        self.register_buffer("block", torch.tensor(max(block, 1)))
        self.register_buffer("pools", torch.tensor(0))

    def folds(self, examples: Examples, validating: bool) -> Integers:
        """Return the curve that does not learn from each example.

        If `validating`, the newest part of `Examples.split` is a fold of its own.
        """
        folds = examples.slot // int(self.block) % FOLDS
        if validating:
            folds[examples.split()[0].stop :] = VALIDATION
        return folds

    def inputs_of(self, examples: Examples) -> dict[str, Singles]:
        """Return the graph's further inputs. They are large, so ask for few examples at a time."""
        names = [examples.names[number] for number in examples.series.tolist()]
        origins = names, examples.slot, examples.centre, examples.scale
        return response_inputs(self.description, examples.settings, *origins)

    def forward(
        self, window: Tensor, targets: Tensor, known: Tensor, mask: Tensor, *further: Tensor
    ) -> Explained:
        """Return what the curve says about each origin.

        `window` [2, window, batch] and `targets` [horizon, features, batch] are the core's inputs
        with the batch last, and `Signals` describes `known` and `mask`. `further` are the values of
        `inputs_of`, with the batch first.
        """
        (calendar, series), ages, horizon = further, len(self.spacing), len(self.slopes)
        pools, level, spread = series.t().split(1)
        ahead = targets[:, len(PATH_FEATURES) :].transpose(0, 1)
        signals = self.signals(torch.cat([batch_last(calendar), ahead], dim=1), known, mask)
        pools = pools[0].clamp(0, POOLS).long()
        curve = self.curves(signals, pools, self.chosen)
        past, future = curve.split([ages, horizon])
        values, observed = window[:, self.signals.places[:ages]].unbind()
        shares = observed * self.spacing
        shares = shares / (shares.sum(dim=0, keepdim=True) + 1e-6)

        def mean(of: Tensor) -> Tensor:
            return (shares * of).sum(dim=0, keepdim=True)

        mean_curve, mean_value = mean(past), mean(values)
        past, future, values = past - mean_curve, future - mean_curve, values - mean_value
        variance = mean(past * past) + 0.01
        slope = mean(past * values) / variance
        noise = mean((values - slope * past).square()) + 1e-3
        # The units are refuted if they are off by three standard errors and a quarter of the gain.
        doubt = 9 * noise / (_INDEPENDENT * variance) + (slope / 4).square()
        trust = spread.sign() * torch.exp(-(spread - slope).square() / doubt)
        gain = slope + trust * (spread - slope)
        errors = ((values - gain * past) * observed).clamp(-8, 8)
        size = mean(errors.abs()) + 0.01
        offset = level + spread * mean_curve - mean_value
        offset = trust * offset * torch.exp(-(offset / (4 * size)).square())

        curve = (mean_value + gain * future).clamp(-50, 50)[:, None]
        terms = [
            curve - targets[:, :1],
            (self.error_views @ errors).reshape(horizon, _ERROR_VIEWS, -1),
            offset.expand(horizon, -1, -1),
            ((slope - gain) * future).clamp(-8, 8)[:, None],
        ]
        ends = self.ends[pools] * gain.t()[:, None].clamp(-50, 50)
        return Explained(curve, errors, size.log(), torch.cat(terms, dim=1), ends)


def _ages(sizes: Sizes) -> Integers:
    """Return the steps before the origin at which the curve is compared with the readings.

    They cover the newest cycle densely, and the rest of the window at varying phases. Its oldest
    steps are left out, since the exponential means have nothing to average there.
    """
    cycle = min(sizes.cycle, sizes.window // 2)
    end = sizes.window - cycle // 2
    older = np.arange(cycle, end, math.ceil((end - cycle) / _OLDER))
    return np.unique(np.r_[1, np.arange(_RECENT) * cycle // _RECENT, older])


def _error_views(ages: Integers, ahead: Integers, cycle: int) -> Tensor:
    """Return the matrix `ResponseModel.error_views`, in the order of `Explained.terms`."""
    lags = -ahead % cycle
    hours_apart = 24 * np.abs(((ages - lags[:, None]) / cycle + 0.5) % 1 - 0.5)
    views = np.broadcast_arrays(
        ages == 0,
        np.stack([np.interp(lags, ages, unit) for unit in np.eye(len(ages))], axis=1),
        0.5 ** (4 * ages / cycle).clip(max=30),
        np.exp(-hours_apart) * np.where(ages < cycle, 0.3, 1),
    )
    stacked = torch.from_numpy(np.stack(views, axis=1)).float().flatten(0, 1)
    return stacked / stacked.sum(dim=1, keepdim=True)
