"""The features of all training examples, in as little memory as gives the same numbers."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from foreband.training.data.examples import Examples
from foreband.training.default.features import Features

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Steps:
    """The `steps` of `Features` for many examples, with the batch first.

    Over half of them are the calendar, which is kept once for each time and not for each target.
    """

    own: Tensor
    """[examples, horizon, features] All but the calendar."""
    calendar: Tensor
    """[times, features]"""
    line: Tensor
    """[examples] The line of `calendar` for the first target. The others follow it."""
    place: int
    """Where the calendar belongs among the features."""

    def __getitem__(self, rows: slice) -> "Steps":
        return replace(self, own=self.own[rows], line=self.line[rows])

    @property
    def width(self) -> int:
        return self.own.shape[2] + self.calendar.shape[1]

    @property
    def fallback(self) -> Tensor:
        """[examples, horizon]"""
        return self.own[..., 0]

    def take(self, rows: Tensor, horizons: Tensor | None = None) -> Tensor:
        """[rows, horizons, width] By default, for every target."""
        horizon = self.own.shape[1]
        if horizons is None:
            horizons = torch.arange(horizon, device=rows.device)
        own = self.own.flatten(0, 1).index_select(0, (rows[:, None] * horizon + horizons).flatten())
        calendar = self.calendar.index_select(0, (self.line[rows, None] + horizons).flatten())
        joined = torch.cat([own[:, : self.place], calendar, own[:, self.place :]], dim=1)
        return joined.reshape(len(rows), len(horizons), self.width)

    def to(self, device: str) -> "Steps":
        return Steps(
            self.own.to(device), self.calendar.to(device), self.line.to(device), self.place
        )


@torch.no_grad()
def describe(examples: Examples, features: Features) -> tuple[Tensor, Steps]:
    """The `summary` [examples, features] and the `steps` of all examples."""
    inputs = [torch.from_numpy(values) for values in examples.inputs.values()]
    origin, targets = features(*(each[:1] for each in inputs))
    (horizon, width, _), dated = targets.shape, len(features.calendar_mask)
    place, ahead = features.time_of_day, np.arange(horizon)
    times = np.unique(np.unique(examples.slot)[:, None] + ahead)
    line = torch.from_numpy(np.searchsorted(times, examples.slot))
    summary = torch.empty(len(examples), len(origin))
    own, calendar = torch.empty(len(line), horizon, width - dated), torch.empty(len(times), dated)
    for first in range(0, len(examples), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        origin, targets = (x.movedim(-1, 0) for x in features(*(each[rows] for each in inputs)))
        before, dates, after = targets.tensor_split([place, place + dated], dim=2)
        summary[rows], own[rows, :, :place], own[rows, :, place:] = origin, before, after
        calendar[line[rows, None] + torch.from_numpy(ahead)] = dates
    return summary, Steps(own, calendar, line, place)
