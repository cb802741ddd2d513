"""The default network's features for all training examples, stored compactly and losslessly."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from foreband.training.data.examples import Examples
from foreband.training.default.features import Features

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Steps:
    """The features of every target of many examples, with the batch first.

    These are the `steps` of `Features`. Over half of them are the calendar, which is stored once
    for each time instead of once for each target of each example.
    """

    own: Tensor
    """[examples, horizon, features] All features but the calendar."""
    calendar: Tensor
    """[times, features] The calendar features of each distinct target time, in time order."""
    calendar_row: Tensor
    """[examples] The row of `calendar` for the first target. Later targets use the next rows."""
    place: int
    """The index among the features at which the calendar is inserted."""

    def __getitem__(self, rows: slice) -> "Steps":
        return replace(self, own=self.own[rows], calendar_row=self.calendar_row[rows])

    @property
    def width(self) -> int:
        """The number of features of a target, including the calendar."""
        return self.own.shape[2] + self.calendar.shape[1]

    @property
    def fallback(self) -> Tensor:
        """[examples, horizon] The fallback's forecast, which is the first feature."""
        return self.own[..., 0]

    def take(self, rows: Tensor, horizons: Tensor | None = None) -> Tensor:
        """Return the full features [rows, horizons, width], by default for every horizon."""
        horizon = self.own.shape[1]
        if horizons is None:
            horizons = torch.arange(horizon, device=rows.device)
        own = self.own.flatten(0, 1).index_select(0, (rows[:, None] * horizon + horizons).flatten())
        calendar = self.calendar.index_select(
            0, (self.calendar_row[rows, None] + horizons).flatten()
        )
        joined = torch.cat([own[:, : self.place], calendar, own[:, self.place :]], dim=1)
        return joined.reshape(len(rows), len(horizons), self.width)

    def to(self, device: str) -> "Steps":
        """Return the same features on a PyTorch device."""
        return Steps(
            self.own.to(device), self.calendar.to(device), self.calendar_row.to(device), self.place
        )


@torch.no_grad()
def describe(examples: Examples, features: Features) -> tuple[Tensor, Steps]:
    """Return the `summary` [examples, features] and the `steps` of all examples."""
    inputs = [torch.from_numpy(values) for values in examples.inputs.values()]
    origin, targets = features(*(each[:1] for each in inputs))
    (horizon, width, _), dated = targets.shape, len(features.calendar_mask)
    place, ahead = features.time_of_day, np.arange(horizon)
    times = np.unique(np.unique(examples.slot)[:, None] + ahead)
    calendar_row = torch.from_numpy(np.searchsorted(times, examples.slot))
    summary = torch.empty(len(examples), len(origin))
    own, calendar = (
        torch.empty(len(calendar_row), horizon, width - dated),
        torch.empty(len(times), dated),
    )
    for first in range(0, len(examples), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        origin, targets = (x.movedim(-1, 0) for x in features(*(each[rows] for each in inputs)))
        before, dates, after = targets.tensor_split([place, place + dated], dim=2)
        summary[rows], own[rows, :, :place], own[rows, :, place:] = origin, before, after
        calendar[calendar_row[rows, None] + torch.from_numpy(ahead)] = dates
    return summary, Steps(own, calendar, calendar_row, place)
