"""The one object that a worker tells about what it has committed."""

from collections.abc import Iterable

from foreband.schemas.settings import Settings
from foreband.stream.core.batches import Issued
from foreband.stream.groups import Groups
from foreband.stream.monitor.live import Live
from foreband.stream.monitor.metrics import TOTALS, Metrics
from foreband.stream.monitor.quality import Quality
from foreband.stream.monitor.watch import WatchList
from foreband.stream.shard import Output, Shard


class Monitor:
    """Keeps the metrics and the newest forecasts. Any thread may call it."""

    def __init__(self, groups: Groups, settings: Settings) -> None:
        self.metrics = Metrics(list(groups.settings))
        self.metrics.has_repository.set(settings.repository is not None)
        self.live = Live()
        self.quality = Quality(groups.settings)
        self.metrics.registry.register(self.quality)
        self.metrics.registry.register(WatchList(settings.watch, groups, self.live))

    def record(self, shard: Shard, output: Output) -> None:
        """Take note of an output once it is committed, and never of one that was aborted."""
        forecasts = {published.series: published.forecast for published in output.forecasts}
        for group, issued in output.issued.items():
            tallies = self.quality.add(group, issued)
            self.live.update(group, shard.forecasters[group], issued, forecasts, tallies)
            self._count_totals(group, shard.forecasters[group].plan.reference, issued)
        for group, reissued, late in output.reissued:
            if reissued.gate is None:
                self.metrics.revisions.labels(group).inc(len(reissued.rows))
                continue
            if not output.schedules:  # they were stale
                continue
            extended, timing = int(reissued.is_extended.sum()), "late" if late else "punctual"
            self.metrics.schedules.labels(group, timing, "extended").inc(extended)
            self.metrics.schedules.labels(group, timing, "horizon").inc(
                len(reissued.rows) - extended
            )
        self.live.revise({each.series: each.forecast for each in output.forecasts if each.revision})
        for alert in output.alerts:
            self.metrics.alerts.labels(alert.kind).inc()

    def forget(self, series: Iterable[str]) -> None:
        """Stop answering for series that have expired or moved to another worker."""
        self.live.forget(series)

    def _count_totals(self, group: str, reference: int, issued: Issued) -> None:
        for outlook in filter(None, (issued.outlook, *issued.scored_schedules)):
            for number, total in enumerate(TOTALS):
                inside = outlook.scores.inside[outlook.scores.total == number] >> reference & 1
                self.metrics.totals_scored.labels(group, total).inc(len(inside))
                self.metrics.totals_covered.labels(group, total).inc(int(inside.sum()))
