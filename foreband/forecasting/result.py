"""The result of `foreband.forecast`, which gives each series' next forecast as frames."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from foreband.evaluation.backtest.forecasts import quantile_columns
from foreband.evaluation.scoring.compared import reference_coverage
from foreband.forecasting.events import at_targets
from foreband.forecasting.newest import Newest
from foreband.forecasting.notes import notes_on, notes_on_events
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import ReconciledForecast, ReconciledSchedule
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

    `forecasts`, `totals`, `status`, `weights` and `notes` are public, and the rest is internal.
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
    """The series that have no reading."""
    has_future_rows: bool
    """True if the table has rows after the last reading of some series."""
    days: float
    """The length of the history."""
    declared: Sequence[Event] = ()
    """The operators' events that concern the group."""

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
        if "total" in frame:
            second = frame["total"]
        else:
            is_dated = Step.parse(settings.step).unit != "s"
            times = frame["target_time"].dt.tz_convert(settings.timezone).rename("time")
            clock = " %H:%M:%S" if times.dt.second.any() else " %H:%M"
            second = times.dt.strftime("%Y-%m-%d" + ("" if is_dated else clock))
        table = pd.DataFrame({name: frame[f"q{level:g}"] for name, level in shown.items()})
        return table.set_index([frame["series"], second]).rename_axis([None, None])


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
