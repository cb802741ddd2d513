"""The optional state behind totals, scenarios, schedules and revisions.

Nothing is kept or computed unless the settings ask for it.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from foreband.arrays import NEVER, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core import latest
from foreband.stream.core.base.gates import Gates
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.batches import Issued, by_place
from foreband.stream.core.ensemble.lineups import MODEL_PLACE
from foreband.stream.core.paths.paths import Events, Outlook, Paths


class Outlooks:
    """The part of a `Forecaster` that makes totals and scenarios, and keeps the latest forecasts.

    `reissue` makes schedules and revisions from those forecasts. `shapes` is
    `Forecaster.input_shapes`.
    """

    def __init__(
        self, settings: ForecastSettings, sizes: Sizes, shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        self.gates = Gates(settings) if settings.gate else None
        self.earlier_gates: dict[str, Gates] = {}
        """For each series that was restored from other gates, those, until the time is known."""
        self.input_shapes = shapes if settings.published_ahead or settings.slow_members else {}
        """The shapes of the model inputs that are stored for forecasting again. It is empty without
        future covariates or slow members, since asking again would then give the same forecast."""
        asked = settings.totals, settings.scenarios
        self.rolling = Paths(settings, sizes, sizes.horizon, *asked, False) if any(asked) else None
        """The totals and scenarios of the forecasts that follow each reading, if any are wanted."""
        length = self.gates.longest_day if self.gates else 0
        self.scheduled = {
            name: Paths(settings, sizes, length, *asked, True) for name in settings.gate
        }
        """The totals, scenarios and calibration of each gate's schedules, by the gate's name."""
        numbers = sum(map(math.prod, self.input_shapes.values()))
        self._members = settings.member_names
        self.latest = StateArrays(
            latest.initial(sizes.horizon, len(settings.levels), numbers, len(self._members))
        )
        self.revisions = StateArrays(latest.initial_revisions(sizes.horizon))
        self.marks = StateArrays(latest.initial_marks())
        self._window, self._keeps_latest = sizes.window, bool(settings.gate) or settings.reissues
        self.components: dict[str, StateArrays[Any]] = {
            **({"paths": self.rolling.rows} if self.rolling else {}),
            **{f"paths:{name}": paths.rows for name, paths in self.scheduled.items()},
            **({"latest": self.latest} if self._keeps_latest else {}),
            **({"revisions": self.revisions} if settings.reissues else {}),
            **({"gates": self.marks} if settings.gate else {}),
        }
        """The state arrays that are in use, by the names under which they are stored."""

    def take(self, issued: Issued, publish: bool) -> tuple[Outlook | None, list[Outlook]]:
        """Keep each series' latest forecast, and score earlier ones against the batch's readings.

        Returns the totals and scenarios of the batch's forecasts (None if there are none), and an
        `Outlook` for each gate that holds only the scores of the schedules just completed. Without
        `publish`, the state changes in the same way, but no totals or scenarios are returned.
        """
        observed, origins = issued.observed, issued.observed.origins
        if not (self.components and (count := len(origins.row))):
            return None, []
        if self._keeps_latest:
            self._keep(issued)
        none, levels = np.empty(0, np.int64), issued.quantiles.shape[2]
        read = origins.row, origins.slot, origins.reading
        scored = []
        for paths in self.scheduled.values():
            assert self.gates
            empty = np.empty((0, self.gates.longest_day, levels))
            events = Events(*read, np.full(count, -1), none, none, empty, none, np.empty(0, bool))
            scored.append(paths.step(events, publish))
        if self.rolling is None:
            return None, scored
        names = [observed.readings.series[i] for i in observed.advancing.tolist()]
        events = Events(
            *read,
            forecast=np.arange(count),
            first=origins.slot + 1,
            count=np.full(count, issued.quantiles.shape[1]),
            quantiles=issued.quantiles,
            seed=seeds(names, origins.slot + 1),
            is_scored=np.ones(count, bool),
        )
        risks = issued.detections.risks
        return self.rolling.step(events, publish, risks.limits if risks else None), scored

    def _keep(self, issued: Issued) -> None:
        """Store each series' last forecast in the batch, and start the gate marks of new series."""
        observed, origins, state = issued.observed, issued.observed.origins, self.latest.state
        rows, from_the_end = np.unique(origins.row[::-1], return_index=True)
        last = len(origins.row) - 1 - from_the_end
        if self.gates:
            marks = self.marks.state
            # A series also begins anew when a change of settings has dropped its latest forecast.
            # The gates that it passed without one are not made up for from later readings.
            is_new = marks.since[rows] == NEVER
            begins = is_new | (state.slot[rows] == NEVER)
            first = observed.advancing[np.unique(origins.row, return_index=True)[1][begins]]
            own, now, is_new = rows[begins], observed.readings.now[first], is_new[begins]
            unsent = self.gates.complete_at(observed.readings.time[first]) - 1
            marks.since[own[is_new]] = marks.by_clock[own[is_new]] = now[is_new]
            marks.in_history[own] = np.maximum(marks.in_history[own], unsent)
            marks.by_clock[own] = np.maximum(marks.by_clock[own], np.minimum(unsent, now))
        state.slot[rows], state.quantiles[rows] = origins.slot[last], issued.undisturbed[last]
        state.scale[rows], state.resolution[rows] = origins.scale[last], origins.resolution[last]
        state.warm[rows], state.warnings[rows] = issued.warm[last], issued.warnings[last]
        chosen, state.key[rows], state.centre[rows] = issued.chosen, 0, origins.centre[last]
        state.weights[rows] = chosen.weights[last].mean(axis=1)
        state.absent[rows] = chosen.absent[last]
        for index, answer in enumerate(chosen.answers):
            state.key[rows[chosen.source[last] == index]] = latest.padded(answer.key)
        if self.input_shapes:
            answers = by_place(chosen.answers, self._members, last, chosen.quantiles.shape[1:])
            answers[0] = chosen.fallback[last]
            answers[1:, ~observed.wanted[last]] = np.nan
            state.raw[rows] = answers[MODEL_PLACE]
            if self._members:
                state.others[rows] = np.delete(answers, MODEL_PLACE, axis=0).swapaxes(0, 1)
            inputs = {name: observed.inputs[name][last] for name in self.input_shapes}
            if "covariates" in inputs:  # `reissue.ask` looks their future values up afresh
                inputs["covariates"][..., self._window :] = 0
            state.inputs[rows] = np.hstack([x.reshape(len(rows), -1) for x in inputs.values()])


def seeds(series: Sequence[str], first: Integers) -> Integers:
    """Return a random seed for each forecast, from its series and the slot of its first target.

    The seed depends on nothing else, so a replay draws the same scenarios.
    """
    return np.array([zlib.crc32(name.encode()) for name in series], np.int64) << 31 ^ first % 2**31
