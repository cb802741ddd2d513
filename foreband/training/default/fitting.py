"""The training loop of the default recipe's networks, and the loss that it minimises."""

import copy
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from threading import Event
from typing import TypeVar

import torch
from torch import Tensor, nn

from foreband.training.data.examples import Examples
from foreband.training.default.steps import Steps
from foreband.training.recipe import Progress

_Result = TypeVar("_Result")
_Member = TypeVar("_Member", bound="Member")


@dataclass(frozen=True)
class Schedule:
    """The length and learning rates of training.

    Length is counted in optimiser steps, not seconds, so a seed gives the same model however busy
    the machine is.
    """

    steps: int = 5000
    """The most optimiser steps in the first phase."""
    epochs: float = 40
    """The most passes over the examples. A small table thus gets fewer steps, but 160 at least."""
    batch: int = 128
    """The number of examples in each batch."""
    horizons: int = 12
    """The number of horizons drawn for each batch. Neighbouring ones add little information."""
    rate: float = 3e-3
    """AdamW's learning rate in the first phase, after the warm-up."""
    decay: float = 0.05
    """AdamW's weight decay."""
    checks: int = 20
    """The number of times that the first phase measures the validation loss, at most."""
    patience: int = 4
    """The first phase stops after this many checks in a row with no improvement."""
    finish: float = 0.35
    """The length of the second phase, as a share of the steps up to the best check."""
    refit_steps: int = 100
    """The number of optimiser steps in a refit."""
    refit_rate: float = 5e-4
    """The learning rate of a refit, before its warm-up and linear decay are applied."""


class Dropout(nn.Module):
    """Dropout with optional noise, drawn from a random generator of the member's own.

    Members train in parallel threads, so sharing PyTorch's generator would not be reproducible.
    `share` is the probability of dropping a value, and `noise` the standard deviation of uniform
    noise that is added first.
    """

    def __init__(self, share: float, noise: float = 0.0) -> None:
        super().__init__()
        self.share, self.noise = share, noise
        self.generator: torch.Generator | None = None

    def forward(self, values: Tensor) -> Tensor:
        """Return `values` with noise and dropout in training mode, and unchanged otherwise."""
        if not self.training or not (self.share or self.noise):
            return values
        draw = torch.rand(values.shape, generator=self.generator).to(values.device)
        if self.noise:
            # A kept value's draw is still uniform, so it is reused as the noise.
            values = values + (draw - (1 + self.share) / 2) * (
                self.noise * 12**0.5 / (1 - self.share)
            )
        return values * (draw >= self.share) / (1 - self.share)


class Member(nn.Module):
    """The interface of a network that `Fitting` can train."""

    def forward(self, summary: Tensor, steps: Tensor, horizons: Tensor | None = None) -> Tensor:
        """Return quantiles [batch, targets, levels].

        `summary` is [batch, features], and `steps` is [batch, targets, features]. In training,
        `steps` holds only some targets, and `horizons` [targets] gives their indices from 0.
        """
        raise NotImplementedError


def pinball(quantiles: Tensor, outcomes: Tensor, limits: Tensor, levels: Tensor) -> Tensor:
    """Return the mean pinball loss (Koenker and Bassett 1978) over outcomes that are not NaN.

    `quantiles` are [batch, targets, levels], `outcomes` [batch, targets], and `limits` [batch, 2]
    the physical minimum and maximum. An outcome at a limit is treated as censored: a quantile
    beyond that limit costs nothing, since it will be clipped to the right value.
    """
    known = ~outcomes.isnan()
    outcomes = outcomes.nan_to_num()[..., None]
    low, high = limits[:, None, :1] + 1e-5, limits[:, None, 1:] - 1e-5
    miss = outcomes - quantiles
    counts = known[..., None] & torch.where(miss > 0, outcomes > low, outcomes < high)
    weight = (levels - (miss < 0).float()) * counts
    return (weight * miss).sum() / (known.sum().clamp(min=1) * len(levels))


def compress(values: Tensor) -> Tensor:
    """Map standardised values to the asinh scale on which the loss is measured.

    The map is increasing, so it preserves quantiles, and it makes a spike count for less.
    """
    return 2 * torch.asinh(values / 2)


class Fitting:
    """A single-use trainer that fits the members in parallel threads, in two phases.

    The first phase learns from the earlier examples, and stops early when the loss on the newest
    ones stops improving. The second continues briefly on all examples with a falling learning rate,
    because the newest are the most like what the model will be asked to forecast.

    `summary` and `steps` are the features of `examples`, from `steps.describe`.
    """

    def __init__(
        self, examples: Examples, summary: Tensor, steps: Steps, schedule: Schedule, device: str
    ) -> None:
        self._schedule, self._device = schedule, device
        self._summary, self._steps = summary.to(device), steps.to(device)
        self._outcomes = compress(torch.from_numpy(examples.outcomes)).to(device)
        self._limits = compress(torch.from_numpy(examples.limits)).to(device)
        self._levels = torch.tensor(examples.settings.levels, device=device)
        earlier, newest = examples.split()
        self._earlier = earlier.stop
        self._newest = torch.arange(newest.start, len(examples), device=device)
        self._interrupted = Event()

    def run(
        self, members: Sequence[_Member], seed: int, progress: Progress
    ) -> tuple[list[_Member], Tensor]:
        """Train `members` in place, through both phases.

        Returns copies of the members from the end of the first phase, and those copies' mean
        quantiles [examples, horizon, levels] for the newest examples, which they have not learnt.
        """
        copies, quantiles = zip(*self._each(members, self._fit, seed, progress), strict=True)
        return list(copies), reduce(Tensor.add_, quantiles).div_(len(members)).cpu()

    def resume(
        self, members: Sequence[Member], weights: Tensor, seed: int, progress: Progress
    ) -> None:
        """Fine-tune trained `members` in place, drawing examples in proportion to `weights`."""
        schedule = self._schedule

        def fit(member: Member, generator: torch.Generator, progress: Progress) -> None:
            optimiser, count = self._optimiser(member, generator), schedule.refit_steps
            drawn = torch.multinomial(weights, count * schedule.batch, True, generator=generator)
            for step, rows in enumerate(drawn.split(schedule.batch)):
                rate = schedule.refit_rate * min((step + 1) / 20, 1 - step / count)
                self._step(member, optimiser, generator, rows, rate)
            progress(1)

        self._each(members, fit, seed, progress)

    def _each(
        self,
        members: Sequence[_Member],
        work: Callable[[_Member, torch.Generator, Progress], _Result],
        seed: int,
        progress: Progress,
    ) -> list[_Result]:
        """Run `work` on every member in a thread pool. If it is interrupted, all members stop."""

        def fit(index: int) -> _Result:
            torch.set_num_threads(1)  # this setting is per thread
            generator = torch.Generator().manual_seed(1000 * seed + index)
            member = members[index].to(self._device).train()
            result = work(member, generator, lambda share: progress(share / len(members)))
            member.cpu().eval()
            return result

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            try:
                return list(pool.map(fit, range(len(members))))
            finally:
                self._interrupted.set()

    def _fit(
        self, member: _Member, generator: torch.Generator, progress: Progress
    ) -> tuple[_Member, Tensor]:
        """Train one member. Return its first-phase copy, and that copy's held-out quantiles."""
        schedule = self._schedule
        most = min(schedule.steps, max(schedule.epochs * self._earlier / schedule.batch, 160))
        interval = math.ceil(most / schedule.checks)
        # Checks score a running average of the weights (Polyak averaging). It gives the effect of
        # a decaying learning rate without knowing in advance when training will stop.
        average = copy.deepcopy(member).eval()
        optimiser = self._optimiser(member, generator)
        sample = self._newest[:: math.ceil(len(self._newest) / 1500) | 1]
        best, best_check, best_state = (
            self._loss(average, sample),
            0,
            copy.deepcopy(average.state_dict()),
        )

        share = 1 / (1 + schedule.finish) / schedule.checks
        for check in range(1, schedule.checks + 1):
            for step in range((check - 1) * interval, check * interval):
                rate = schedule.rate * min((step + 1) / 50, 1)
                rows = torch.randint(self._earlier, (schedule.batch,), generator=generator)
                self._step(member, optimiser, generator, rows, rate)
                if step % 4 == 3:
                    with torch.no_grad():
                        for mean, weights in zip(
                            average.parameters(), member.parameters(), strict=True
                        ):
                            mean.lerp_(weights, min(40 / (step + 1), 1))
            progress(share)
            if (loss := self._loss(average, sample)) < best:
                best, best_check, best_state = loss, check, copy.deepcopy(average.state_dict())
            if check - best_check >= schedule.patience:
                break

        member.load_state_dict(best_state)
        average.load_state_dict(best_state)
        unseen = self._predict(average, self._newest)
        last = math.ceil(schedule.finish * best_check * interval)
        for step in range(last):
            rate = 0.7 * schedule.rate * (1 - step / last)
            rows = torch.randint(len(self._outcomes), (schedule.batch,), generator=generator)
            self._step(member, optimiser, generator, rows, rate)
        progress(1 - check * share)
        return average.cpu(), unseen

    def _optimiser(self, member: Member, generator: torch.Generator) -> torch.optim.Optimizer:
        for module in member.modules():
            if isinstance(module, Dropout):
                module.generator = generator
        return torch.optim.AdamW(member.parameters(), weight_decay=self._schedule.decay, fused=True)

    def _step(
        self,
        member: Member,
        optimiser: torch.optim.Optimizer,
        generator: torch.Generator,
        rows: Tensor,
        rate: float,
    ) -> None:
        if self._interrupted.is_set():
            raise KeyboardInterrupt
        schedule, horizon = self._schedule, self._outcomes.shape[1]
        horizons = torch.randperm(horizon, generator=generator)[: schedule.horizons]
        rows, horizons = rows.to(self._device), horizons.to(self._device)
        cells = (rows[:, None] * horizon + horizons).flatten()
        steps = self._steps.take(rows, horizons)
        quantiles = member(self._summary.index_select(0, rows), steps, horizons)
        outcomes = self._outcomes.flatten()[cells].unflatten(0, (len(rows), -1))
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        pinball(compress(quantiles), outcomes, self._limits[rows], self._levels).backward()
        optimiser.step()

    def _loss(self, member: Member, rows: Tensor) -> float:
        quantiles = compress(self._predict(member, rows))
        return float(pinball(quantiles, self._outcomes[rows], self._limits[rows], self._levels))

    @torch.no_grad()
    def _predict(self, member: Member, rows: Tensor) -> Tensor:
        # Allocate the result first: small results among large temporaries would fragment the heap.
        quantiles = self._levels.new_empty(len(rows), self._outcomes.shape[1], len(self._levels))
        for part, out in zip(rows.split(256), quantiles.split(256), strict=True):
            out.copy_(member(self._summary[part], self._steps.take(part)))
        return quantiles
