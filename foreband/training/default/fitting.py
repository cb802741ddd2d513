"""The training loop for quantile networks."""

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
    """Counted in steps and not in seconds, so that a seed gives one result on any machine load."""

    steps: int = 5000
    epochs: float = 40
    """Fewer steps are taken if they would pass over the examples more often than this."""
    batch: int = 128
    horizons: int = 12
    """Targets drawn for each batch. Neighbouring ones teach nearly the same."""
    rate: float = 3e-3
    decay: float = 0.05
    checks: int = 20
    patience: int = 4
    finish: float = 0.35
    """The last phase, as a share of the steps that the first one needed."""
    refit_steps: int = 200
    refit_rate: float = 5e-4


class Dropout(nn.Module):
    """Dropout and noise with a generator of their own, since members train in threads."""

    def __init__(self, share: float, noise: float = 0.0) -> None:
        super().__init__()
        self.share, self.noise = share, noise
        self.generator: torch.Generator | None = None

    def forward(self, values: Tensor) -> Tensor:
        if not self.training or not (self.share or self.noise):
            return values
        draw = torch.rand(values.shape, generator=self.generator).to(values.device)
        if self.noise:
            # Where a value is kept, its draw is still uniform, and can serve again.
            values = values + (draw - (1 + self.share) / 2) * (
                self.noise * 12**0.5 / (1 - self.share)
            )
        return values * (draw >= self.share) / (1 - self.share)


class Member(nn.Module):
    """A network from `summary` [batch, ...] and `steps` [batch, targets, ...] to quantiles
    [batch, targets, levels]. In training, `horizons` says which targets those are."""

    def forward(self, summary: Tensor, steps: Tensor, horizons: Tensor | None = None) -> Tensor:
        raise NotImplementedError


def pinball(quantiles: Tensor, outcomes: Tensor, limits: Tensor, levels: Tensor) -> Tensor:
    """The mean loss over known outcomes. A quantile beyond a limit that was reached is right."""
    known = ~outcomes.isnan()
    outcomes = outcomes.nan_to_num()[..., None]
    low, high = limits[:, None, :1] + 1e-5, limits[:, None, 1:] - 1e-5
    miss = outcomes - quantiles
    counts = known[..., None] & torch.where(miss > 0, outcomes > low, outcomes < high)
    weight = (levels - (miss < 0).float()) * counts
    return (weight * miss).sum() / (known.sum().clamp(min=1) * len(levels))


def compress(values: Tensor) -> Tensor:
    """The scale on which loss is taken. It keeps each quantile, and a spike counts for less."""
    return 2 * torch.asinh(values / 2)


class Fitting:
    """Fits members in two phases.

    The first learns from the earlier examples, and stops early when the newest stop improving.
    The second goes on briefly, at a falling rate, on all of them: the newest rows are the most
    like what the model will meet.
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
        """Fit the members.

        Returns copies from before they saw the newest examples, and their mean quantiles for those.
        """
        copies, quantiles = zip(*self._each(members, self._fit, seed, progress), strict=True)
        return list(copies), reduce(Tensor.add_, quantiles).div_(len(members)).cpu()

    def resume(
        self, members: Sequence[Member], weights: Tensor, seed: int, progress: Progress
    ) -> None:
        """Teach fitted members a little more, from examples drawn by their `weights`."""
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
        def fit(index: int) -> _Result:
            torch.set_num_threads(1)  # it is set for each thread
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
        schedule = self._schedule
        most = min(schedule.steps, max(schedule.epochs * self._earlier / schedule.batch, 160))
        interval = math.ceil(most / schedule.checks)
        # The running average of the weights is what a falling rate would give, at every check.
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
        # Made at once, since small results between large temporaries keep the heap from shrinking.
        quantiles = self._levels.new_empty(len(rows), self._outcomes.shape[1], len(self._levels))
        for part, out in zip(rows.split(256), quantiles.split(256), strict=True):
            out.copy_(member(self._summary[part], self._steps.take(part)))
        return quantiles
