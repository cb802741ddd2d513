"""The Prometheus registry of a worker, and the metrics that it sets directly.

`quality` and `watch` add metrics that are computed when scraped. docs/monitoring.md lists all.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, TypeVar, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from foreband.schemas.decoding import REASONS
from foreband.schemas.events import DEAD_LETTERS
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.members import is_unversioned
from foreband.schemas.messages import FALLBACK, AlertKind
from foreband.stream.encoding.refusals import REFUSALS

STAGES = ("decode", "observe", "inference", "issue", "commit")
TOTALS = ("sum", "peak")
ROLES = ("champion", "challenger")
OUTPUTS = ("forecasts", "schedules", "reconciled")

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_Instrument = TypeVar("_Instrument", Counter, Gauge, Histogram)


class Metrics:
    """A worker's counters, gauges and histograms, in a Prometheus registry of their own.

    `Monitor.record` updates those that count what a shard has published.
    """

    def __init__(self, settings: Mapping[str, ForecastSettings]) -> None:
        groups = list(settings)
        # Otherwise the client exports an extra `_created` series for each counter.
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        self.alerts = self._add(
            Counter, "alerts", "Alerts published.", {"kind": get_args(AlertKind)}
        )
        self.dead_letters = self._add(
            Counter,
            "dead_letters",
            "Records that could not be used.",
            {"reason": (*REASONS, *REFUSALS, *DEAD_LETTERS, "internal")},
        )
        self.schedules = self._add(
            Counter,
            "schedules",
            "Schedules published.",
            {"group": groups, "timing": ("punctual", "late"), "reach": ("horizon", "extended")},
        )
        self.revisions = self._add(
            Counter, "revisions", "Forecasts issued again without a reading.", {"group": groups}
        )
        self.reconciled = self._add(
            Counter,
            "reconciled",
            "Reconciled forecasts published.",
            {"children": ("complete", "incomplete")},
        )
        self.unused_parts = self._add(
            Counter,
            "unused_parts",
            "Forecasts that were left out of their hierarchy.",
            {
                "reason": (
                    "late",
                    "repeated",
                    "unknown_series",
                    "wrong_shape",
                    "damaged",
                    "over_limit",
                )
            },
        )
        self.totals_scored = self._add(
            Counter,
            "totals_scored",
            "Sums and peaks that have met their readings.",
            {"group": groups, "total": TOTALS},
        )
        self.totals_covered = self._add(
            Counter,
            "totals_covered",
            "Those that lay in the interval nearest 90%.",
            {"group": groups, "total": TOTALS},
        )
        self.consumer_lag = self._add(
            Gauge, "consumer_lag_records", "Readings not yet committed.", {"partition": ()}
        )
        self.overdue = self._add(
            Gauge, "overdue", "Readings, series or trees whose output is late.", {"output": OUTPUTS}
        )
        self.oversized = self._add(
            Counter, "oversized", "Messages too large for their topic.", {"topic": OUTPUTS}
        )
        self.stage_seconds = self._add(
            Histogram,
            "stage_duration_seconds",
            "Time that a batch spends in each stage.",
            {"stage": STAGES},
            buckets=_SECONDS,
        )
        self.latency_seconds = self._add(
            Histogram, "latency_seconds", "Time from a reading to its commit.", buckets=_SECONDS
        )
        self.batch_size = self._add(
            Histogram, "batch_records", "Records in a batch.", buckets=[4**n for n in range(9)]
        )
        self.restore_seconds = self._add(
            Histogram, "restore_duration_seconds", "Time to restore state.", buckets=_SECONDS[6:]
        )
        self.transaction_failures = self._add(
            Counter, "transaction_failures", "Transactions that did not commit."
        )
        self.kafka_failures = self._add(
            Counter, "kafka_failures", "Times that Kafka broke off the work, or did not answer."
        )
        inputs: dict[str, Sequence[str]] = {"topic": ("readings", "covariates")}
        self.skipped_records = self._add(
            Counter, "skipped_records", "Records deleted before they were read.", inputs
        )
        self.offset_resets = self._add(
            Counter, "offset_resets", "Times that a topic was cut short or recreated.", inputs
        )
        self.state_rewrites = self._add(
            Counter, "state_rewrites", "Partitions of state that were written again from memory."
        )
        self.schema_registry_failures = self._add(
            Counter, "schema_registry_failures", "Calls to the schema registry that failed."
        )
        self.inference_failures = self._add(
            Counter, "inference_failures", "Calls with no usable answer.", {"group": groups}
        )
        self.model_version = self._add(
            Gauge,
            "model_version",
            "The version in each role, or 0 for none.",
            {"group": groups, "role": ROLES},
        )
        members: dict[str, Sequence[str]] = {"group": (), "member": ()}
        self.member_failures = self._add(
            Counter, "member_failures", "Failed calls to a member.", members
        )
        self.member_version = self._add(
            Gauge,
            "member_version",
            "A member's version in each role, or 0 for none.",
            members | {"role": ()},
        )
        self.expects_model = self._add(
            Gauge, "expects_model", "Whether a group names a trained model.", {"group": groups}
        )
        for group, own in settings.items():
            self.expects_model.labels(group).set(own.model != FALLBACK)
            for member, name in zip(own.members, own.member_names, strict=True):
                self.member_failures.labels(group, name)
                for role in () if is_unversioned(member) else ROLES:
                    self.member_version.labels(group, name, role)
        self.capacities_series = self._add(
            Gauge, "capacities_series", "Series in the table of capacities that is in force."
        )
        self.capacities_unusable = self._add(
            Gauge, "capacities_unusable", "Whether the file of capacities is bad or missing."
        )
        self.has_repository = self._add(Gauge, "has_repository", "Whether models are expected.")
        self.ready = self._add(Gauge, "ready", "Whether readings are being answered.")
        self.series = self._add(Gauge, "series", "Series that this worker holds.")
        self.series_limit = self._add(Gauge, "series_limit", "Series that this worker may hold.")
        self.displaced_series = self._add(
            Counter, "displaced_series", "Series of one reading that gave way to others."
        )
        self.dropped_covariates = self._add(
            Counter, "dropped_covariates", "Covariate values dropped for want of memory."
        )
        self.memory_limit = self._add(Gauge, "memory_limit_bytes", "The memory that it may use.")
        self.partitions = self._add(Gauge, "partitions", "Partitions that this worker owns.")
        self.last_progress = self._add(
            Gauge, "last_progress_timestamp_seconds", "When the worker last made progress."
        )

    def _add(
        self,
        kind: type[_Instrument],
        name: str,
        meaning: str,
        labels: dict[str, Sequence[str]] | None = None,
        **options: Any,
    ) -> _Instrument:
        """Register and return the metric `foreband_<name>`.

        Every combination of the given label values starts at 0, so that `rate` sees its first
        event.
        """
        instrument = kind(
            f"foreband_{name}", meaning, list(labels or ()), registry=self.registry, **options
        )
        if labels:
            for values in product(*labels.values()):
                instrument.labels(*values)
        return instrument
