"""The features of the default network, computed inside the graph with no learnt weights.

The package uses these terms throughout:

    summary        the features of an origin: recent values, pooled history and covariates
    steps          the features of each target: candidates, calendar and covariates
    candidates     simple forecasts of a target, such as the fallback's or yesterday's value
    departures     the other candidates less the fallback's forecast
    decoder_input  `steps`, with clipped departures in place of the other candidates
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.arrays import Singles
from foreband.stream.core.base.calendar import YEARLY_FEATURES
from foreband.stream.core.features.origins import PATH_FEATURES, TARGET_FEATURES
from foreband.training.data.examples import Examples
from foreband.training.default.covariates import CovariateScaler, response
from foreband.training.default.response.model import ResponseModel
from foreband.training.default.tensors import batch_last, pooling, soft_clip

_RECENT = 48
"""The number of newest steps that the summary holds one by one. Older ones are averaged."""
_BINS = 120
"""The most bins into which the older part of the window is averaged."""


def join_decoder_input(fallback: Tensor, departures: Tensor, *others: Tensor) -> Tensor:
    """Concatenate the decoders' input from parts that are each [horizon, features, batch]."""
    return torch.cat([soft_clip(fallback), soft_clip(2 * departures), *others], dim=1)


class FeatureParts(NamedTuple):
    """The outputs of `Features` before concatenation, so that a graph copies each only once."""

    summary: list[Tensor]
    """The parts of the origin's summary, each [features, batch]."""
    fallback: Tensor
    """[horizon, 1, batch] The fallback's forecast, which is the first candidate."""
    candidates: Tensor
    """[horizon, candidates - 1, batch] The other candidate forecasts."""
    log_spread: Tensor
    """[horizon, 1, batch] The logarithm of the fallback's expected error."""
    side_inputs: list[Tensor]
    """Flags of missing lags, the calendar and covariates, each [horizon, features, batch]."""
    ends: Tensor | None
    """[batch, 2, known] The response model's `Explained.ends`, if there is such a model."""


class Features(nn.Module):
    """A module that turns the core's inputs into the features that the members read.

    Outputs have the batch as their last axis, so that ONNX Runtime slices, joins and gathers
    contiguous runs of memory. `examples` set the shapes, the covariates' scaling, and which
    calendar features are used. `ssa=False` zeroes the components and the forecast from singular
    spectrum analysis (SSA), to measure what they add. With a `response` model, its forecast takes
    the place of the fallback's, which becomes one of the other candidates.
    """

    older: Tensor
    """[window - recent, bins] Averages the older part of the window into bins."""
    newest: Tensor
    """[window - 1, 3] Averages the newest 3, 12 and 47 changes."""
    coarse: Tensor
    """[window, bins] Averages the whole window into a few bins."""
    ahead: Tensor
    """[horizon, bins] Averages the targets into a few bins."""
    lags: Tensor
    """[horizon, 3] Window indices of each target's seasonal lags: two short and one long."""
    origin_lags: Tensor
    """[horizon, 3] Window indices that lie as far before the origin as `lags` before the target."""
    last: Tensor
    """[horizon, 1] The window index of the origin, repeated for each target."""
    same_phase: Tensor
    """[window, horizon] Averages the steps that have each target's phase in the season."""
    calendar_mask: Tensor
    """[calendar features] 1 for a calendar feature that is used, and 0 for one that is zeroed."""
    directions: Tensor
    """[hours, 2] The sine and cosine of the middle of each hour of the day."""
    logits: Tensor
    """[levels] The logits of the levels, which are the standard logistic quantiles."""
    covariate_means: Tensor
    """[window + horizon, spans * horizon] Averages a covariate over spans around each target."""
    covariate_views: Tensor
    """[horizon, covariates * views] Picks each target's features from a table that holds, for each
    covariate, its values and then its `covariate_means`."""
    covariate_summary: Tensor
    """[window + horizon, bins] Averages a covariate into bins, which are finer near the origin."""

    def __init__(
        self, examples: Examples, ssa: bool = True, response: ResponseModel | None = None
    ) -> None:
        super().__init__()
        self.ssa, self.response = ssa, response
        sizes = examples.sizes
        window, horizon = sizes.window, sizes.horizon
        self.horizon, self.recent, self.has_older = horizon, min(_RECENT, window), window > _RECENT
        self.register_buffer("older", pooling(window - self.recent, _BINS))
        newest = torch.arange(window - 1).flip(0)[:, None] < torch.tensor([3, 12, 47])
        self.register_buffer("newest", newest / newest.sum(dim=0))
        self.register_buffer("coarse", pooling(window, 14))
        self.register_buffer("ahead", pooling(horizon, 12))

        # For each target, find the newest steps in the window that lie whole seasons before it.
        ahead = torch.arange(1, horizon + 1)
        periods = [period if period <= window else 1 for period in (sizes.cycle, sizes.long)]
        cycle, long = (torch.ceil(ahead / period).long() * period for period in periods)
        back = torch.stack([cycle, cycle + periods[0], long], dim=1)
        self.register_buffer("lags", (window - 1 + ahead[:, None] - back).clamp(min=0))
        self.register_buffer("origin_lags", (window - 1 - back).clamp(min=0))
        self.register_buffer("last", torch.full((horizon, 1), window - 1))
        same_phase = (torch.arange(window)[:, None] - (window - 1 + ahead)) % periods[0] == 0
        self.register_buffer("same_phase", same_phase / same_phase.sum(dim=0))
        self.candidates = len(PATH_FEATURES) - 1 + 2 * back.shape[1] + 2
        self.register_buffer("logits", torch.tensor(examples.settings.levels).logit())
        self.known, self.cycle = len(examples.settings.known), periods[0]
        self.candidates += 3 * bool(self.known) + 4 * bool(response)

        # With less than a year and a half to learn from, the date would only be memorised.
        calendar = TARGET_FEATURES[len(PATH_FEATURES) :]
        varies = torch.from_numpy(np.ptp(examples.inputs["targets"][:, 0], axis=0) > 0)
        usable = torch.tensor(
            [examples.years > 1.5 or name not in YEARLY_FEATURES for name in calendar]
        )
        self.register_buffer("calendar_mask", (usable & varies[len(PATH_FEATURES) :]).float())

        self.hours, self.time_of_day = min(sizes.short, 24), self.candidates + 1 + back.shape[1]
        # 0.49 and not 0.5, so that a time on the hour does not tie between two hours.
        angles = 2 * math.pi * (torch.arange(self.hours) + 0.49) / self.hours
        self.register_buffer("directions", torch.stack([angles.sin(), angles.cos()], dim=1))
        first = self.time_of_day + calendar.index(YEARLY_FEATURES[0])
        self.dates = slice(first, first + len(YEARLY_FEATURES) - 1)
        """The features of `steps` that tell the time of year."""

        self.scaler = CovariateScaler(examples) if "covariates" in examples.inputs else None
        place, target = torch.arange(window + horizon)[:, None], window - 1 + ahead
        day = periods[0]
        spans = [
            (place <= target) & (place > target - max(day // 6, 3)),
            (place <= target) & (place > target - day),
            (place <= target + max(day // 8, 1)) & (place >= target),
        ]
        stacked = torch.cat(spans, dim=1)
        self.register_buffer("covariate_means", stacked / stacked.sum(dim=0))
        means = len(place) + torch.arange(stacked.shape[1]).reshape(len(spans), horizon)
        views = [target, target - 1, *means, self.lags[:, 0], self.lags[:, 2], self.last[:, 0]]
        starts = sum(stacked.shape) * torch.arange(len(examples.settings.covariates))
        self.register_buffer(
            "covariate_views", (torch.stack(views, dim=1)[:, None] + starts[:, None]).flatten(1)
        )
        near = min(2 * day, window)
        self.register_buffer(
            "covariate_summary",
            torch.block_diag(pooling(window - near, 5), pooling(near, 16), self.ahead),
        )

    def inputs_of(self, examples: Examples) -> dict[str, Singles]:
        """Return the graph's inputs for a few examples: the core's, and any response model's."""
        return examples.inputs | (self.response.inputs_of(examples) if self.response else {})

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return `summary` [features, batch] and `steps` [horizon, features, batch].

        The arguments are those of `inputs_of`, with the batch first. The first `self.candidates`
        features of `steps` are the candidate forecasts, starting with the fallback's.
        """
        summary, *first, side_inputs, _ = self.pieces(*inputs)
        return torch.cat(summary), torch.cat([*first, *side_inputs], dim=1)

    def pieces(
        self,
        window: Tensor,
        parts: Tensor,
        targets: Tensor,
        covariates: Tensor | None = None,
        *further: Tensor,
        slopes: Tensor | None = None,
    ) -> FeatureParts:
        """Compute the features of `forward`, without concatenating them.

        Pass the `slopes` of `covariates.response`, if at hand, to avoid computing them twice.
        """
        if not self.ssa:
            parts = 0 * parts
            targets = targets * torch.tensor([name != "ssa" for name in TARGET_FEATURES])
        horizon, paths = self.horizon, len(PATH_FEATURES)
        past, ahead = batch_last(window), batch_last(targets)
        values, observed = past.unbind()
        fallback, experts, spread, calendar = ahead.split(
            [1, paths - 2, 1, len(self.calendar_mask)], dim=1
        )
        lagged = values[self.lags]
        calendar = calendar * self.calendar_mask[:, None]
        mean_change = self.newest.t() @ (values[1:] - values[:-1]).abs()
        history = soft_clip(values)
        summary = [
            history[-self.recent :],
            self.older.t() @ history[: -self.recent] if self.has_older else history[:0],
            4 * (history[-6:] - history[-7:-1]),
            torch.log(mean_change + 0.02),
            1 - self.coarse.t() @ observed,
            1 - observed[-3:],
            parts[:, :, -8:].flatten(1).t(),
            self.ahead.t() @ soft_clip(fallback.flatten(0, 1)),
            calendar[0],
        ]
        last = values[self.last]
        candidates = [
            experts,
            lagged,
            lagged - values[self.origin_lags] + last,
            (self.same_phase.t() @ values)[:, None],
            last,
        ]
        side_inputs, ends = [1 - observed[self.lags], calendar], None
        if covariates is not None and self.scaler is not None:
            if self.known:
                candidates.append(self._regressions(window, values, covariates, slopes))
            scaled, mask = self.scaler.bounded(covariates)
            summary.append((scaled @ self.covariate_summary).flatten(1).t())
            table = torch.cat([scaled, scaled @ self.covariate_means], dim=2).flatten(1).t()
            missing = 1 - batch_last(mask[:, :, -horizon:]).transpose(0, 1)
            side_inputs += [table[self.covariate_views], missing]
            if self.response:
                known = (batch_last(each[:, : self.known]) for each in (scaled, mask))
                curve, errors, log_error, terms, ends = self.response(past, ahead, *known, *further)
                candidates += [fallback, curve, curve + terms[:, 1:3]]
                fallback = fallback + self.response.slopes @ terms
                summary += [soft_clip(2 * errors), log_error]
                side_inputs += [soft_clip(2 * terms[:, 3:6]), log_error.expand(horizon, -1, -1)]
        unbounded = fallback, torch.cat(candidates, dim=1), torch.log(spread + 0.02)
        fallback, others, log_spread = (each.clamp(-50, 50) for each in unbounded)
        return FeatureParts(summary, fallback, others, log_spread, side_inputs, ends)

    def decoder_input(self, steps: Tensor) -> Tensor:
        """Convert `steps` [horizon, features, batch] to the decoders' input, of the same shape."""
        fallback = steps[:, :1]
        departures = steps[:, 1 : self.candidates] - fallback
        return join_decoder_input(fallback, departures, steps[:, self.candidates :])

    def hour(self, step: Tensor) -> Tensor:
        """Return a target's hour of the day [batch], from its features [features, batch]."""
        return (self.directions @ step[self.time_of_day : self.time_of_day + 2]).argmax(dim=0)

    def units(self) -> dict[str, Tensor]:
        """Return the calendar mask, covariate scaling and response model, for a refit.

        The members' weights are only valid for features that are made in this way.
        """
        kept = ("calendar_mask", "scaler.mean", "scaler.deviation", "response.")
        return {name: each for name, each in self.state_dict().items() if name.startswith(kept)}

    def keep_units(self, units: Mapping[str, Tensor]) -> None:
        """Adopt, in place, what `units` returned for an earlier fit."""
        self.calendar_mask.copy_(units["calendar_mask"])
        if self.scaler is not None:
            self.scaler.change_units(units["scaler.mean"], units["scaler.deviation"])
        if self.response:
            names = self.response.state_dict()
            self.response.load_state_dict({name: units[f"response.{name}"] for name in names})

    def extrapolated(
        self, window: Tensor, parts: Tensor, targets: Tensor, covariates: Tensor, *further: Tensor
    ) -> tuple[FeatureParts, Tensor, Tensor]:
        """Clip the known covariates' future values, and extrapolate the excess linearly.

        The slopes are those at the ends of the response model's curve. Without such a model they
        come from a regression within the window. Returns:

            1. The `pieces`, with the future clipped to the range of training and of the window.
            2. [horizon, 1, batch] The effect of the clipped excess, to add to the median.
            3. [horizon, 1, batch] The absolute size of all effects from beyond the training range,
               by which the intervals are widened.
        """
        assert self.scaler is not None
        (known, mask), length = self._known(covariates), len(self.same_phase)
        past, future = known.split([length, self.horizon], dim=2)
        slopes = response(window[:, 0], window[:, 1], past, mask[..., :length], self.cycle)
        least, most = self.scaler.least[: self.known], self.scaler.most[: self.known]
        lowest = torch.minimum(least, past.amin(dim=2, keepdim=True))
        highest = torch.maximum(most, past.amax(dim=2, keepdim=True))
        excess = (future - future.clamp(lowest, highest)) * mask[..., length:]
        raw_excess = excess * self.scaler.deviation[: self.known].clamp(max=1e30)
        others = len(self.scaler.deviation) - self.known
        clipped = covariates - functional.pad(raw_excess[:, :, None], (length, 0, 0, 1, 0, others))
        pieces = self.pieces(window, parts, targets, clipped, *further, slopes=slopes)

        ends = (slopes.transpose(1, 2),) * 2 if pieces.ends is None else pieces.ends.split(1, dim=1)
        (low, high), outside = ends, known - known.clamp(least, most)
        effect = low @ excess.clamp(max=0) + high @ excess.clamp(min=0)
        beyond = (high.abs() @ outside.clamp(min=0) - low.abs() @ outside.clamp(max=0))[:, 0]
        size = beyond[:, length:] + beyond[:, :length].amax(dim=1, keepdim=True) / 10
        return pieces, effect[:, 0].t()[:, None], size.t()[:, None]

    def _known(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standardised known covariates and mask, [batch, known, window + horizon]."""
        assert self.scaler is not None
        known, mask = self.scaler.standardised(covariates)
        if self.known == len(self.scaler.mean):
            return known, mask  # a slice of everything would still be copied
        return known[:, : self.known], mask[:, : self.known]

    def _regressions(
        self, window: Tensor, values: Tensor, covariates: Tensor, slopes: Tensor | None
    ) -> Tensor:
        """Return three seasonal forecasts adjusted for known covariates, [horizon, 3, batch].

        They are the seasonal naive forecast, the same plus its error at the origin, and the
        seasonal mean. Being linear in the covariates, they hold beyond the training range. `values`
        [window, batch] are the window's values.
        """
        (known, mask), length = self._known(covariates), len(self.same_phase)
        past, past_mask = known[..., :length], mask[..., :length]
        if slopes is None:
            slopes = response(window[:, 0], window[:, 1], past, past_mask, self.cycle)
        usual, present = (batch_last(each @ self.same_phase) for each in (past, past_mask))
        known, mask, gains = batch_last(known), batch_last(mask), batch_last(slopes)

        def effect(later: Tensor, earlier: Tensor) -> Tensor:
            both = mask[:, later] * mask[:, earlier]
            return (gains * both * (known[:, later] - known[:, earlier])).sum(dim=0)

        lag, origin_lag, last = self.lags[:, 0], self.origin_lags[:, 0], self.last[:, 0]
        repeated = values[lag] + effect(torch.arange(length, length + self.horizon), lag)
        missed = values[last] - values[origin_lag] - effect(last, origin_lag)
        unusual = known[:, length:] * present - usual
        averaged = self.same_phase.t() @ values + (gains * mask[:, length:] * unusual).sum(dim=0)
        return torch.stack([repeated, repeated + missed, averaged], dim=1)
