"""The result of `foreband.forecast`, which gives each series' next forecast as frames."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers
from foreband.evaluation.backtest.forecasts import quantile_columns
from foreband.evaluation.replay.limits import limits_at, of_a_sum, risks_at
from foreband.evaluation.scoring.compared import reference_coverage
from foreband.forecasting.congestion import Judged, likely_overloads, overloads_in_words, with_risks
from foreband.forecasting.events import at_targets
from foreband.forecasting.newest import Newest
from foreband.forecasting.notes import notes_on, notes_on_events
from foreband.quantiles import reference_level
from foreband.schemas.capacities import Capacities
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import SUM, ReconciledForecast, ReconciledSchedule
from foreband.schemas.holiday_calendar import region_hint
from foreband.schemas.messages import FALLBACK, Event, Forecast, Schedule, Total, to_milliseconds
from foreband.schemas.pretrained import CATALOGUE
from foreband.schemas.step import DAY, Step, milliseconds
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.sizes import Sizes
from foreband.tables.base.cells import listing

_SHORT_DAYS = 90


@dataclass(frozen=True, eq=False, repr=False)
class ForecastResult:
    """The next forecast of each series in one group.

    `forecasts`, `overloads`, `totals`, `status`, `weights` and `notes` are public, and the rest is
    internal.
    """

    settings: ForecastSettings
    newest: Newest
    trained_to: str | None
    """The time of the model's newest training row, or None if there is no model."""
    lacks_model: bool
    """True if the repository has a model for another group, but none for this one."""
    unconfirmed: list[str]
    """A note on each stored version that was taken only because it is the newest of several."""
    left_out: list[str]
    """The series that have no forecast, for want of a reading that can be used."""
    has_future_rows: bool
    """True if the table has rows after the last reading of some series."""
    days: float
    """The length of the history."""
    declared: Sequence[Event] = ()
    """The operators' events that concern the group."""
    capacities: Capacities = field(default_factory=Capacities)

    def __repr__(self) -> str:
        return f"<Forecast: {' '.join([self.summary, *self.notes])}>"

    @cached_property
    def messages(self) -> dict[str, Forecast]:
        """Each series' message: first a hierarchy's, reconciled and top down, then the others."""
        own, reconciled = self.newest.messages, self.newest.reconciled
        return {**reconciled, **{name: own[name] for name in sorted(own.keys() - reconciled)}}

    @property
    def summary(self) -> str:
        """A sentence that says what was forecast, and by which model."""
        settings, first = self.settings, next(iter(self.messages.values()))
        what = f"The next {'step' if settings.horizon == 1 else f'{settings.horizon} steps'}"
        what += f" of {settings.step}"
        if isinstance(first, Schedule | ReconciledSchedule):
            gate = pd.Timestamp(first.gate).tz_convert(settings.timezone)
            what = f"The schedule for {first.day}, at the gate of {gate:%Y-%m-%d %H:%M},"
        by = "the fallback, which needs no training"
        if self.trained_to is not None:
            by = f"the model {settings.model}, trained on readings up to {self.trained_to[:10]}"
        if settings.members:
            own = "the fallback" if self.trained_to is None else f"{by},"
            by = f"{own} combined with {listing(settings.member_names, 5)}"
        return (
            f"{what} for {len(self.messages):,} series ({listing(self.messages, 5)}), from {by}. "
            f"Times are in {settings.timezone}."
        )

    @cached_property
    def notes(self) -> list[str]:
        """Sentences that say why a forecast differs, or may not be trusted. Often none do."""
        has_model = self.trained_to is not None or bool(self.settings.members)
        notes = notes_on_events(self.declared, self.newest)
        notes += notes_on(self.messages, self.newest, self.settings, has_model)
        notes += self.unconfirmed
        if self.lacks_model:
            others = "the fallback" + " and the members" * bool(self.settings.members)
            notes.append(
                f"The repository has no usable model {self.settings.model!r}, so {others} "
                "answered. Make one with `foreband train --group`."
            )
        if self.left_out:
            notes.append(f"No forecast, for want of readings: {listing(self.left_out, 5)}.")
        if self.has_future_rows and not self.settings.published_ahead:
            notes.append(
                "Rows after a series' last reading were not used. If they hold a covariate, such "
                "as a weather forecast, name it with --known."
            )
        return notes

    @property
    def advice(self) -> list[str]:
        """Sentences that say how a better forecast could be had."""
        settings = self.settings
        hints = [hint] if (hint := region_hint(settings.country)) else []
        # No model answers before half of the window has readings.
        least = Sizes.of(settings).window / 2 * milliseconds(settings.step) / DAY
        if settings.slow_members or not least <= self.days < _SHORT_DAYS:
            return hints
        return [
            *hints,
            f"From {self.days:.0f} days of history, a pretrained model usually forecasts better. "
            "Try --model chronos-2, which needs no training, but the extra `pretrained` and a "
            f"download of {CATALOGUE['chronos-2'].megabytes} MB.",
        ]

    @cached_property
    def status(self) -> pd.DataFrame:
        """Each series' `issued_at`, `status`, `model`, `model_version` and `warnings`."""
        fields = "series", "issued_at", "status", "model", "model_version", "warnings"
        rows = [[getattr(each, name) for name in fields] for each in self.messages.values()]
        return pd.DataFrame(rows, columns=fields).set_index("series")

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each member's weight in the median, with a row for each series and a column for each.

        A weight is the mean over the targets, rounded to three decimals. In a hierarchy it is from
        before reconciliation, and a parent with no readings has no row.
        """
        own, model = self.newest.messages, [self.settings.model] * (self.trained_to is not None)
        series = pd.Index([name for name in self.messages if name in own], name="series")
        members = pd.Index([FALLBACK, *model, *self.settings.member_names], name="member").unique()
        rows = [own[name].weights or {FALLBACK: 1.0} for name in series]
        return pd.DataFrame(rows, series, members, float).fillna(0.0)

    def shown_weights(self, series: Iterable[str]) -> pd.DataFrame:
        """Return the `weights` of some series in percent, for printing."""
        table = self.weights[self.weights.index.isin(list(series))]
        return table.map("{:.1%}".format).rename_axis(index=None, columns=None)

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each series and target time, with the same columns as a backtest's.

        Those are `series`, `issued_at`, `target_time` (both in UTC), `horizon` (in steps), `actual`
        (NaN here), and a column for each quantile, such as `q0.5`, in the series' units. If any
        events were given, the text `events` names those that change the row.

        With any limits there are also `capacity`, `probability`, and on the rows that `overloads`
        lists, `excess`. The same three with `reverse_` before them are for the lower limit.
        """
        messages, grid = list(self.messages.values()), Grid(self.settings)
        counts = [len(each.target_times) for each in messages]
        origins = {name: each.repeat(counts) for name, each in _origins(messages).items()}
        targets = np.array([to_milliseconds(t) for each in messages for t in each.target_times])
        issued = np.repeat([to_milliseconds(each.issued_at) for each in messages], counts)
        columns = origins | {
            "target_time": pd.to_datetime(targets, unit="ms", utc=True),
            "horizon": grid.labelling(targets) - grid.labelling(issued),
            "actual": np.nan,
        }
        quantiles = np.concatenate([quantiles_of(each) for each in messages])
        frame = pd.DataFrame(columns | quantile_columns(quantiles, self.settings))
        if self._judged:
            frame = with_risks(frame, self._judged, self.overloads)
        if self.declared:
            texts: list[str] = []
            for each in messages:
                events = each.events or self.newest.messages.get(each.series, each).events
                texts += at_targets(events, [*map(to_milliseconds, each.target_times)], grid)
            frame["events"] = pd.array(texts, "str")
        if not self.newest.reconciled:
            return frame
        levels = [m.level if isinstance(m, ReconciledForecast) else None for m in messages]
        return frame.assign(level=pd.array(levels, "Int64").repeat(counts))

    @cached_property
    def overloads(self) -> pd.DataFrame:
        """The overloads whose chance reaches `capacity_alert`, the likeliest and largest first.

        A series has at most one row in each direction. In a hierarchy, they are from the
        reconciled forecasts.

        series       The name of the series.
        direction    "forward" for a reading above the limit, or "reverse" for one below it.
        target_time  The step at which it is likeliest, in UTC.
        capacity     The limit at that time, in the series' units.
        probability  The chance at that time.
        excess       The median distance beyond the limit, if it is passed.
        """
        return likely_overloads(self._judged)

    @property
    def congestion(self) -> str:
        """A sentence on the `overloads`, which is empty if no series has a limit."""
        if all(np.isnan(each.risks.limits).all() for each in self._judged.values()):
            return ""
        first, horizon = next(iter(self.messages.values())), self.settings.horizon
        when, hint = f"within the horizon of {horizon} step{'s' * (horizon > 1)}", ""
        if isinstance(first, Schedule | ReconciledSchedule):
            when = f"on {first.day}"
        elif Step.parse(self.settings.step).unit == "s":
            hint = " For tomorrow's whole day, give --gate 23:59."
        count, threshold = len(self.overloads), self.settings.capacity_alert
        return overloads_in_words(self._judged, count, when, threshold) + hint

    @property
    def shown_overloads(self) -> pd.DataFrame:
        """The `overloads` for printing, with local times and the chance in percent."""
        table = self.overloads.set_index("series").rename_axis(None)
        columns = {
            "direction": table["direction"],
            "time": self.local_text(table["target_time"]),
            "chance": table["probability"].map("{:.0%}".format),
            "limit": table["capacity"],
            "beyond it by": table["excess"],
        }
        return pd.DataFrame({name: each.array for name, each in columns.items()}, table.index)

    def limits_of(self, series: str, times: Integers) -> Floats:
        """Return a series' upper and lower limits [2, times], with NaN where it has none."""
        if series not in self._judged:
            return np.full((2, len(times)), np.nan)
        return limits_at(self.capacities, self._judged[series].settings, [series], times[None])[
            :, 0
        ]

    @cached_property
    def _judged(self) -> dict[str, Judged]:
        """Each of the `messages` with its limits, or none without a table or a `capacity`."""
        if not len(self.capacities) and self.settings.capacity is None:
            return {}
        found, summed = {}, of_a_sum(self.settings)
        for name, message in self.messages.items():
            own = (
                summed
                if message.model == SUM and name not in self.newest.messages
                else self.settings
            )
            times = np.array([*map(to_milliseconds, message.target_times)])
            quantiles = quantiles_of(message)
            risks = risks_at(self.capacities, own, [name], times[None], quantiles[None])
            found[name] = Judged(own, times, quantiles, risks)
        return found

    @cached_property
    def totals(self) -> pd.DataFrame:
        """A row for each series' sum over its targets and one for its peak, never reconciled.

        The frame is empty unless the setting `totals` is on.
        """
        if not self.settings.totals:
            return pd.DataFrame()
        messages = [each for _, each in sorted(self.newest.messages.items())]
        frames = []
        for name in ("sum", "peak"):
            quantiles = np.array([quantiles_of(getattr(each, name)) for each in messages])
            columns = _origins(messages) | {"total": name, "actual": np.nan}
            frames.append(pd.DataFrame(columns | quantile_columns(quantiles, self.settings)))
        return pd.concat(frames, ignore_index=True)

    def brief(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Shorten rows of `forecasts` or `totals` to the median and the interval nearest 90%."""
        settings, levels = self.settings, self.settings.levels
        index = reference_level(np.array(levels))
        share = f"{100 * reference_coverage(settings):.4g}%"
        shown = {"median": 0.5, f"{share} from": levels[index], "to": levels[-1 - index]}
        second = frame["total"] if "total" in frame else self.local_text(frame["target_time"])
        table = pd.DataFrame({name: frame[f"q{level:g}"] for name, level in shown.items()})
        return table.set_index([frame["series"], second]).rename_axis([None, None])

    def local_text(self, times: pd.Series) -> pd.Series:
        """Write times on the local clock. In an hour that the clock repeats, the zone follows."""
        local = times.dt.tz_convert(zone := self.settings.timezone)
        if Step.parse(self.settings.step).unit != "s":
            return local.dt.strftime("%Y-%m-%d")
        text = local.dt.strftime("%Y-%m-%d %H:%M" + ":%S" * bool(local.dt.second.any()))
        is_repeated = local.dt.tz_localize(None).dt.tz_localize(zone, ambiguous="NaT").isna()
        return text.mask(is_repeated, text + local.dt.strftime(" %Z"))


def quantiles_of(forecast: Forecast | Total) -> np.ndarray:
    """Return the quantiles [targets, levels] of a forecast, or [levels] of a total."""
    lower = [each.lower for each in forecast.intervals][::-1]
    return np.array([*lower, forecast.median, *(each.upper for each in forecast.intervals)]).T


def _origins(messages: list[Forecast]) -> dict[str, Any]:
    names = [
        "issued_at",
        *(["gate"] if isinstance(messages[0], Schedule | ReconciledSchedule) else []),
    ]
    times = {name: [to_milliseconds(getattr(each, name)) for each in messages] for name in names}
    return {"series": pd.array([each.series for each in messages], "str")} | {
        name: pd.to_datetime(np.array(each), unit="ms", utc=True) for name, each in times.items()
    }
