"""The `Monitor`, to which a worker reports everything that it has committed."""

import threading
from collections import deque
from collections.abc import Sequence

from foreband.schemas.messages import Alert
from foreband.schemas.settings import Settings
from foreband.stream.core.batches import Issued
from foreband.stream.groups import Groups
from foreband.stream.models.registry import Registry
from foreband.stream.monitor.earlier import Earlier
from foreband.stream.monitor.live import Live
from foreband.stream.monitor.metrics import TOTALS, Metrics
from foreband.stream.monitor.quality import Quality
from foreband.stream.monitor.watch import WatchList
from foreband.stream.monitor.worst import Worst
from foreband.stream.shard import Output, Shard

MOST_ALERTS = 50
"""The number of recent alerts that are kept for the live page."""


class Monitor:
    """The holder of a worker's metrics and of the data for its live page. It is thread-safe."""

    def __init__(self, groups: Groups, settings: Settings) -> None:
        self.groups = groups.settings
        self.metrics = Metrics(groups.settings)
        self.metrics.has_repository.set(settings.repository is not None)
        self.registry = Registry()
        """The state of the models topic, which whoever follows that topic keeps up to date."""
        self.live = Live()
        self.earlier = Earlier(settings.watch)
        self.worst = Worst()
        self._alerts: deque[Alert] = deque(maxlen=MOST_ALERTS)
        self._alerts_lock = threading.Lock()
        self.quality = Quality(groups.settings)
        self.metrics.registry.register(self.quality)
        self.metrics.registry.register(WatchList(settings.watch, groups, self.live))

    def record(self, shard: Shard, output: Output) -> None:
        """Add a shard's output to the metrics and the live page.

        Call it only after the output is committed, so that aborted work is never counted.
        """
        forecasts = {published.series: published.forecast for published in output.forecasts}
        for group, issued in output.issued.items():
            forecaster = shard.forecasters[group]
            tallies, losses = self.quality.add(group, issued)
            self.worst.add(forecaster, issued, tallies, losses)
            self.earlier.add(forecaster, issued, forecasts)
            self.live.update(group, shard, issued, forecasts, tallies)
            self._count_totals(group, forecaster.plan.reference, issued)
        for group, reissued, late in output.reissued:
            if reissued.gate is None:
                self.metrics.revisions.labels(group).inc(len(reissued.rows))
                continue
            if not output.schedules:  # they were too late to publish
                continue
            extended, timing = int(reissued.is_extended.sum()), "late" if late else "punctual"
            self.metrics.schedules.labels(group, timing, "extended").inc(extended)
            self.metrics.schedules.labels(group, timing, "horizon").inc(
                len(reissued.rows) - extended
            )
        self.live.revise({each.series: each.forecast for each in output.forecasts if each.revision})
        for alert in output.alerts:
            self.metrics.alerts.labels(alert.kind).inc()
        with self._alerts_lock:
            self._alerts.extendleft(output.alerts)

    def recent_alerts(self) -> list[Alert]:
        """Return up to `MOST_ALERTS` alerts, with the most recently published first."""
        with self._alerts_lock:
            return list(self._alerts)

    def forget(self, series: Sequence[str]) -> None:
        """Drop the forecasts of series that have expired or moved to another worker."""
        self.live.forget(series)
        self.earlier.forget(series)

    def _count_totals(self, group: str, reference: int, issued: Issued) -> None:
        """Count the sums and peaks that a batch scored, and those inside the reference interval."""
        for outlook in filter(None, (issued.outlook, *issued.scored_schedules)):
            for number, total in enumerate(TOTALS):
                inside = outlook.scores.inside[outlook.scores.total == number] >> reference & 1
                self.metrics.totals_scored.labels(group, total).inc(len(inside))
                self.metrics.totals_covered.labels(group, total).inc(int(inside.sum()))
