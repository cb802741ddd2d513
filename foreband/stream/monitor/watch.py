"""Exports metrics for each series on the watch list. They are computed only when scraped."""

from collections.abc import Iterator, Sequence

import msgspec
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from foreband.schemas.messages import Forecast
from foreband.stream.groups import Groups
from foreband.stream.monitor.live import Live, actuals, estimated
from foreband.stream.monitor.quality import counter, gauge


class WatchList(Collector):
    """A Prometheus collector of the coverage, reading and forecast of each watched series.

    Every worker exports the counters, which start at 0. Only the worker that holds a series exports
    its gauges.
    """

    def __init__(self, series: Sequence[str], groups: Groups, live: Live) -> None:
        self._settings = {name: groups.settings[groups.group_of(name)] for name in series}
        self._live = live

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics of the watched series, from their newest committed forecasts."""
        scored = counter("watched_scored", "Scored target times of a series.", "series")
        covered = counter("watched_covered", "Those that were covered.", "series", "coverage")
        reading = gauge("watched_reading", "The reading at issued_at.", "series")
        quantile = gauge("watched_forecast", "The forecast for the next step.", "series", "level")
        issued = gauge("watched_issued_timestamp_seconds", "The newest issued_at.", "series")
        for series, settings in self._settings.items():
            newest = self._live.get(series)
            count, *hits = newest.tally.tolist() if newest else [0] * (1 + len(settings.coverages))
            scored.add_metric([series], count)
            for coverage, hit in zip(settings.coverages, hits, strict=True):
                covered.add_metric([series, str(coverage)], hit)
            if newest is None:
                continue
            forecast = msgspec.json.decode(newest.forecast, type=Forecast)
            issued.add_metric([series], forecast.issued_at.timestamp())
            last = actuals(series, newest, 1)
            for value in last.values[~estimated(series, newest, last)]:
                reading.add_metric([series], value)
            for level, value in zip(settings.levels, _next_step(forecast), strict=True):
                quantile.add_metric([series, str(level)], value)
        yield from (scored, covered, reading, quantile, issued)


def _next_step(forecast: Forecast) -> list[float]:
    """Return a forecast's quantiles for its first target, ascending."""
    lower = [interval.lower[0] for interval in reversed(forecast.intervals)]
    return [*lower, forecast.median[0], *(interval.upper[0] for interval in forecast.intervals)]
