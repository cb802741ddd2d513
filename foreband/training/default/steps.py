"""The default network's features for all training examples, stored compactly and losslessly."""

from dataclasses import dataclass, replace
from itertools import pairwise, starmap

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
def describe(
    examples: Examples, features: Features, validating: bool = True
) -> tuple[Tensor, Steps]:
    """Return the `summary` [examples, features] and the `steps` of all examples.

    With a response model, each example gets the curve that has not learnt it. See
    `ResponseModel.folds` for `validating`.
    """

    def features_of(rows: slice) -> tuple[Tensor, Tensor]:
        return features.forward(*map(torch.from_numpy, features.inputs_of(examples[rows]).values()))

    origin, targets = features_of(slice(1))
    (horizon, width, _), dated = targets.shape, len(features.calendar_mask)
    place, ahead = features.time_of_day, np.arange(horizon)
    times = np.unique(np.unique(examples.slot)[:, None] + ahead)
    calendar_row = torch.from_numpy(np.searchsorted(times, examples.slot))
    summary = torch.empty(len(examples), len(origin))
    own, calendar = (
        torch.empty(len(calendar_row), horizon, width - dated),
        torch.empty(len(times), dated),
    )
    response = features.response
    folds = response.folds(examples, validating) if response else np.zeros(len(examples))
    cuts = {*range(0, len(examples), _ROWS_AT_ONCE), *np.flatnonzero(np.diff(folds)) + 1}
    for rows in starmap(slice, pairwise([*sorted(cuts), len(examples)])):
        if response:
            response.chosen = int(folds[rows.start])
        origin, targets = (each.movedim(-1, 0) for each in features_of(rows))
        before, dates, after = targets.tensor_split([place, place + dated], dim=2)
        summary[rows], own[rows, :, :place], own[rows, :, place:] = origin, before, after
        calendar[calendar_row[rows, None] + torch.from_numpy(ahead)] = dates
    return summary, Steps(own, calendar, calendar_row, place)
