"""The demo's subscriber, which prints what the service publishes and measures its coverage."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import msgspec

from foreband.demo.data import Scenario
from foreband.schemas import model_events as events
from foreband.schemas.messages import Alert, Forecast
from foreband.schemas.wording import alert_sentence

_BETWEEN_FORECASTS = timedelta(days=3)
"""The event time that passes between two printed forecasts."""


class Subscriber:
    """A consumer that prints alerts, model events and some forecasts of the untouched series.

    It also compares that series' intervals with the real readings, so the coverage that it reports
    does not rely on the service's own metrics.
    """

    def __init__(self, scenario: Scenario) -> None:
        readings = scenario.table.readings
        self._series, self._settings = scenario.untouched, scenario.settings
        own = readings[readings["series"] == self._series]
        self._actuals = dict(zip(own["time"], own["value"], strict=True))
        self._live_from = self._next_line = scenario.live_from
        self._injections = sorted(scenario.injections.items())
        self._inside: Counter[float] = Counter()
        self._targets = self._forecasts = 0
        self.newest: datetime | None = None
        """The latest event time of any forecast or alert so far, or None before the first."""
        self.awaits_challenger = False
        """Whether a retraining job has started, and its version is not yet in shadow."""
        self.is_retraining_over = False
        """Whether the first job has failed, or its version has had its last verdict."""
        self.unanswered = readings.dropna().groupby("series", observed=True)["time"].max().to_dict()
        """The time of each series' last reading, until the forecast from it has come."""

    def on_forecast(self, message: bytes) -> None:
        """Take a forecast as JSON. If it is a live one of the untouched series, score it.

        One such forecast is printed for every three days of event time.
        """
        forecast = msgspec.json.decode(message, type=Forecast)
        self._advance_to(forecast.issued_at)
        if self.unanswered.get(forecast.series) == forecast.issued_at:
            del self.unanswered[forecast.series]
        if forecast.series != self._series or forecast.issued_at < self._live_from:
            return
        self._forecasts += 1
        for h, target in enumerate(forecast.target_times):
            if (actual := self._actuals.get(target)) is not None:
                self._targets += 1
                for interval in forecast.intervals:
                    self._inside[interval.coverage] += (
                        interval.lower[h] <= actual <= interval.upper[h]
                    )
        if forecast.issued_at >= self._next_line:
            self._next_line = forecast.issued_at + _BETWEEN_FORECASTS
            _print_line(forecast.issued_at, "forecast", self._line(forecast))

    def on_alert(self, alert: Alert) -> None:
        """Print an alert as a sentence, unless it comes from the warm-up."""
        self._advance_to(alert.time)
        if alert.time >= self._live_from:
            about = f"{alert.kind.replace('_', ' ')} in {alert.series}"
            _print_line(alert.time, "alert", f"{about}. {alert_sentence(alert, self._settings)}")

    def on_event(self, event: events.ModelEvent) -> None:
        """Print a step of retraining, until the first retraining is over.

        Pass only those events of the models topic that the registry accepted.
        """
        if self.is_retraining_over:
            return
        match event:
            case events.JobStarted():
                self.awaits_challenger = True
                who, text = "retrainer", f"{event.reason}, so it trains a new version."
            case events.JobEnded(error=str(error)):
                self.awaits_challenger, self.is_retraining_over = False, True
                who, text = "retrainer", f"the job failed: {error}"
            case events.Shadowed():
                self.awaits_challenger = False
                who = "retrainer"
                text = f"version {event.version} is the challenger: scored, but not published."
            case events.Rejected(probation=True):
                self.is_retraining_over = True
                who, text = "gate", f"version {event.champion} is off probation: {event.reason}."
            case events.Undecided(figures=figures, probation=False):
                who = "gate"
                text = (
                    f"no verdict yet: the challenger's loss is {figures.challenger_loss:.4g} "
                    f"against {figures.champion_loss:.4g} (p = {figures.p_value:.2g})."
                )
            case events.Promoted(by="rollback"):
                self.is_retraining_over = True
                who, text = "gate", f"version {event.version} serves again: {event.reason}."
            case events.Promoted():
                who, text = "gate", f"version {event.version} is promoted: {event.reason}."
            case events.Rejected():
                self.awaits_challenger, self.is_retraining_over = False, True
                who, text = "gate", f"version {event.version} is rejected: {event.reason}."
            case _:
                return
        _print_line(self.newest or self._live_from, who, text)
        if self.is_retraining_over:
            text = "the demo shows one retraining, so it stops the retrainer here."
            _print_line(self.newest or self._live_from, "retrainer", text)

    def summary(self) -> str:
        """Return a sentence with each interval's coverage so far, over all horizons."""
        if not self._targets:
            return "No forecast came in time to measure coverage."
        shares = (
            f"{count / self._targets:.1%} in the {coverage:.0%} interval"
            for coverage, count in self._inside.items()
        )
        count = f"{self._forecasts} forecasts of {self._series}"
        return f"Measured coverage of {count}: {', '.join(shares)}."

    def _advance_to(self, time: datetime) -> None:
        """Advance the event time, and announce each injected change that has begun by then."""
        self.newest = max(self.newest or time, time)
        while self._injections and self._injections[0][0] <= time:
            begins, text = self._injections.pop(0)
            _print_line(begins, "injected", text)

    def _line(self, forecast: Forecast) -> str:
        band = next(interval for interval in forecast.intervals if interval.coverage == 0.9)
        version = f" (version {forecast.model_version})" if forecast.model_version else ""
        return (
            f"{forecast.series} {forecast.status}: next {forecast.median[0]:.5g} {forecast.unit}, "
            f"90% in {band.lower[0]:.5g} to {band.upper[0]:.5g}{version}"
        )


def _print_line(time: datetime, who: str, text: str) -> None:
    print(f"{time.astimezone(UTC):%Y-%m-%d %H:%M}  {who:<9}  {text}", flush=True)
