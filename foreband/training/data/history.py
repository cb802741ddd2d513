"""The `History`, which presents a table as the stream that the service would have seen."""

import copy
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
import pandas as pd

from foreband.arrays import NEVER, Integers
from foreband.schemas.errors import DataError
from foreband.schemas.events import ENDINGS, Events, span
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_milliseconds
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.ingest import watermarks
from foreband.stream.core.ingest.covariates import CovariateStore
from foreband.stream.core.ingest.steps import Rules, Verdict
from foreband.stream.core.periods import Period
from foreband.stream.events import periods
from foreband.tables import Table, parse_time

_BATCH = 2048
_AT_ONCE = 500_000
"""The most rows of a table that may be turned into Python objects or a wide frame at once."""


def as_milliseconds(times: pd.Series) -> Integers:
    """Return UTC times as milliseconds since 1970, with `NEVER` for a missing one."""
    numbers = times.dt.tz_convert(None).to_numpy("datetime64[ms]").astype(np.int64)
    return np.where(times.isna(), NEVER, numbers)


def parse_bounds(settings: ForecastSettings, *times: str | datetime | None) -> list[int | None]:
    """Parse the limits of consecutive periods, such as `--train-from` and `--test-from`.

    Returns milliseconds since 1970, or None where a limit is None. A time with no zone is in the
    settings' zone. Raises DataError unless the times ascend.
    """
    bounds = [
        None if time is None else to_milliseconds(parse_time(str(time), settings.timezone))
        for time in times
    ]
    given = [bound for bound in bounds if bound is not None]
    if any(later <= earlier for earlier, later in pairwise(given)):
        raise DataError(
            f"these times must ascend: {', '.join(str(time) for time in times if time)}"
        )
    return bounds


class History:
    """The readings of a table from `start` up to, but not including, `end` (in milliseconds).

    The step, the grid's offset and the known covariates are the table's, unless the settings say
    otherwise. The readings of a series after its retirement or renaming are left out.
    """

    def __init__(
        self,
        table: Table,
        settings: ForecastSettings,
        start: int | None = None,
        end: int | None = None,
    ) -> None:
        found: dict[str, object] = {"step": table.step, "offset": table.offset}
        found |= {"known": table.taken_as_known} if table.taken_as_known else {}
        self.settings = ForecastSettings().changed(**found | settings.forecast_fields())
        self.table = table
        times = as_milliseconds(table.readings["time"])
        chosen = (times >= (NEVER if start is None else start)) & (
            times < (-NEVER if end is None else end)
        )
        self.endings = {e.series: span(e)[0] for e in table.events if e.kind in ENDINGS}
        """The time at which each series that is retired or renamed ends."""
        if self.endings:
            codes, names = pd.factorize(table.readings["series"])
            chosen &= times < np.array([self.endings.get(name, -NEVER) for name in names])[codes]
        self.is_chosen = chosen
        """[rows of the table] True for the readings of this history."""
        # A slice copies nothing, so the whole of a table shares its values.
        rows = slice(None) if chosen.all() else chosen
        self.time = times[rows]
        self.value = table.readings["value"].to_numpy(float)[rows]
        codes, names = pd.factorize(table.readings["series"].array[rows])
        self._codes, self._names = codes.astype(np.int32), np.array(names, object)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def series(self) -> list[str]:
        """The series of each reading. The list is made anew each time."""
        return self._series(slice(None))

    @property
    def names(self) -> list[str]:
        """The series, in order of their first readings."""
        return list(self._names)

    def _series(self, part: slice) -> list[str]:
        names: list[str] = self._names[self._codes[part]].tolist()
        return names

    def with_members(self, members: tuple[str, ...]) -> "History":
        """Return the same readings, under settings that have these `members`."""
        other = copy.copy(self)
        other.settings = self.settings.changed(members=members)
        return other

    def forecaster(self) -> Forecaster:
        """Return a fresh core that has the table's covariates and periods, and no reading."""
        forecaster = Forecaster(self.settings, self.covariate_store())
        for series in self.names if self.events else ():
            periods.update(forecaster, series, self.events.of_series(series))
        return forecaster

    @cached_property
    def events(self) -> Events:
        """The table's events that stand once all are known."""
        return Events(self.table.events)

    def periods_of(self, series: str) -> list[Period]:
        """Return the declared periods of a series, in order of their first slots."""
        if not (events := self.events.of_series(series)):
            return []
        return sorted(
            periods.periods_of(series, events, Grid(self.settings)), key=lambda p: p.first
        )

    def without_excluded(self, steps: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of `steps` that no exclusion touches."""
        if not self.events:
            return steps
        slots, is_kept = steps["slot"].to_numpy(), np.ones(len(steps), bool)
        for series, rows in steps.groupby("series").indices.items():
            for period in (p for p in self.periods_of(str(series)) if p.warning == "excluded"):
                is_kept[rows] &= (slots[rows] < period.first) | (slots[rows] >= period.end)
        return steps[is_kept]

    def covariate_store(self) -> CovariateStore:
        """Return all of the table's covariates. The core takes each only once it was available."""
        store = CovariateStore(self.settings, capacity=None)
        for first in range(0, len(self.table.covariates), _AT_ONCE):
            covariates = self.table.covariates.iloc[first : first + _AT_ONCE]
            for series, *revision in zip(
                covariates["series"].tolist(),
                covariates["name"].tolist(),
                as_milliseconds(covariates["time"]).tolist(),
                as_milliseconds(covariates["available_at"]).tolist(),
                covariates["value"].tolist(),
                strict=True,
            ):
                store.add(series if isinstance(series, str) else None, *revision)
        return store

    def steps(self) -> pd.DataFrame:
        """Return the `value` of each `series` in each `slot`, after ingest and before cleaning.

        So a register gives its rise, and spikes are still there. A step that is not `exact` is an
        estimate. One that `is_absent` had no reading, and has the value that the settings give it.
        """
        rows, names = self._codes.astype(np.int64), self._names
        readings, rules = Readings.of(self.series, self.time, self.value), Rules.of(self.settings)
        state, grid = StateArrays.fresh(watermarks.initial(rules), len(names)), Grid(self.settings)
        given = readings.time, readings.value, readings.now, readings.silence
        steps = watermarks.admit(state.state, rules, watermarks.arrive(grid, rules, rows, *given))
        frame = pd.DataFrame({"series": names[rows], "slot": steps.slot, "value": steps.value})
        frame = frame.assign(exact=steps.exact, absent=steps.absent)[
            np.isin(steps.verdict, (Verdict.ADVANCE, Verdict.REPAIR))
        ]
        skipped = (frame.groupby("series")["slot"].diff() - 1).where(frame["absent"].notna())
        absent = frame.loc[frame.index.repeat(skipped.fillna(0).clip(0).astype(int))]
        absent = absent.assign(
            slot=absent["slot"] - 1 - absent.groupby(level=0).cumcount(), value=absent["absent"]
        )
        frame = pd.concat([absent.assign(is_absent=True), frame.assign(is_absent=False)]).drop(
            columns="absent"
        )
        return frame.drop_duplicates(["series", "slot"], keep="last").sort_values(
            "slot", kind="stable"
        )

    def absent_steps(self) -> Iterator[pd.DataFrame]:
        """Yield the rows of `steps` that had no reading, for a few series at a time."""
        groups = (np.bincount(self._codes).cumsum() // _AT_ONCE).astype(np.int32)[self._codes]
        for group in np.unique(groups):
            part, chosen = copy.copy(self), groups == group
            part.time, part.value = self.time[chosen], self.value[chosen]
            part._codes = self._codes[chosen]
            yield part.steps().query("is_absent")

    def readings(self, part: slice, now: int = -NEVER) -> Readings:
        """Return a stretch of the readings as a batch that arrives at the time `now`."""
        return Readings.of(self._series(part), self.time[part], self.value[part], now=now)

    def batches(self, size: int = _BATCH) -> Iterator[Readings]:
        """Yield all readings in order of time, `size` at a time."""
        return map(self.readings, starmap(slice, pairwise(batch_starts(self.time, size))))


def batch_starts(
    times: Integers, size: int = _BATCH, stepwise_from: int | None = None, cuts: Iterable[int] = ()
) -> list[int]:
    """Return the index at which each batch of readings begins, and last the number of readings.

    `times` must ascend. A batch has at most `size` readings, but from the time `stepwise_from` on
    it has all those of one time. A batch also begins at each index in `cuts`.
    """
    bulk = len(times) if stepwise_from is None else np.searchsorted(times, stepwise_from)
    steps = bulk + np.unique(times[bulk:], return_index=True)[1]
    return sorted({*range(0, bulk, size), *steps.tolist(), *cuts, len(times)})
