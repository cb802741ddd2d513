"""Exports the metrics of throughput, forecast quality and members' weights for each group.

Batches only add to plain arrays (see `sums`). Labelled metrics are built when Prometheus scrapes.
"""

import copy
import threading
from collections.abc import Iterator, Mapping
from itertools import product

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from foreband.arrays import Floats, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK, WARNINGS
from foreband.stream.core.batches import Issued
from foreband.stream.core.ingest.steps import Verdict
from foreband.stream.encoding.forecasts import status_of
from foreband.stream.monitor.sums import COVERED, LOSS, MAGNITUDE, PAIRS, SCORED, WIDTH, Sums

_OUTCOMES = {
    "advanced": [Verdict.ADVANCE],
    "repaired": [Verdict.REPAIR],
    "held": [Verdict.HELD],
    "refused": [verdict for verdict in Verdict if verdict >= Verdict.OFF_GRID],
}
_BANDS = {"1": slice(0, 1), "2-6": slice(1, 6), "7-24": slice(6, 24), "25+": slice(24, None)}
"""The ranges of horizon indices over which scores are pooled, by their `horizon` label."""
_BY_BAND = {
    SCORED: ("scored", "Target times of published forecasts that have met their reading."),
    LOSS: ("pinball_loss", "Pinball loss of what was scored, in the series' units."),
    WIDTH: ("interval_width", "Width of the scored intervals nearest 90%, in the series' units."),
    MAGNITUDE: ("absolute_reading", "The absolute reading for each score, in the series' units."),
}


class Quality(Collector):
    """A thread-safe Prometheus collector of every group's `Sums`.

    A scrape never sees part of a batch, so ratios of its counters are exact.
    """

    def __init__(self, groups: Mapping[str, ForecastSettings]) -> None:
        self._sums = {group: Sums(settings) for group, settings in groups.items()}
        self._lock = threading.Lock()

    def add(self, group: str, issued: Issued) -> tuple[Integers, Floats]:
        """Add a committed batch to a group's sums, and return what `Sums.add` does."""
        with self._lock:
            return self._sums[group].add(issued)

    def tally(self, group: str) -> list[int]:
        """Return the number of a group's scored targets, and then how many each interval
        covered.
        """
        with self._lock:
            return [int(count) for count in self._sums[group].scores[:, SCORED:].sum(axis=0)]

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics of every group, from a consistent copy of the sums."""
        with self._lock:
            groups = copy.deepcopy(self._sums)
        yield from _throughput(groups)
        yield from _scores(groups)
        yield from _comparisons(groups)
        yield from _members(groups)


def counter(name: str, meaning: str, *labels: str) -> CounterMetricFamily:
    """Return an empty family of counters named `foreband_<name>`, with the help text `meaning`."""
    return CounterMetricFamily(f"foreband_{name}", meaning, labels=labels)


def gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    """Return an empty family of gauges named `foreband_<name>`, with the help text `meaning`."""
    return GaugeMetricFamily(f"foreband_{name}", meaning, labels=labels)


def _throughput(groups: Mapping[str, Sums]) -> list[Metric]:
    readings = counter("readings", "Readings that reached their series.", "group", "outcome")
    forecasts = counter("forecasts", "Forecasts published.", "group", "status", "source")
    warnings = counter("warnings", "Forecasts published with a warning.", "group", "warning")
    stale = counter("stale_steps", "Steps that came too late for a forecast.", "group")
    for group, sums in groups.items():
        stale.add_metric([group], sums.stale)
        for warning, count in zip(WARNINGS, sums.warnings.tolist(), strict=True):
            warnings.add_metric([group, warning], count)
        for outcome, verdicts in _OUTCOMES.items():
            readings.add_metric([group, outcome], sums.verdicts[verdicts].sum())
        for warm, by_model in product((0, 1), repeat=2):
            status = status_of(bool(warm), source=0 if by_model else -1)
            source = "model" if by_model else "fallback"
            forecasts.add_metric([group, status, source], sums.forecasts[warm, by_model])
    return [readings, forecasts, warnings, stale]


def _scores(groups: Mapping[str, Sums]) -> list[Metric]:
    totals = {column: counter(*about, "group", "horizon") for column, about in _BY_BAND.items()}
    covered = counter(
        "covered", "Scored intervals that held their reading.", "group", "horizon", "coverage"
    )
    targets = gauge("coverage_target_ratio", "What an interval should hold.", "group", "coverage")
    for group, sums in groups.items():
        for coverage in sums.coverages:
            targets.add_metric([group, str(coverage)], coverage)
        for band, horizons in _bands(sums).items():
            scores = sums.scores[horizons].sum(axis=0)
            for column, total in totals.items():
                total.add_metric([group, band], scores[column])
            for coverage, count in zip(sums.coverages, scores[COVERED:], strict=True):
                covered.add_metric([group, band, str(coverage)], count)
    return [*totals.values(), covered, targets]


def _comparisons(groups: Mapping[str, Sums]) -> list[Metric]:
    labels = "group", "role", "against"
    losses = counter("paired_loss", "A role's pinball loss where both were scored.", *labels)
    counts = counter("paired_scored", "Target times on which both roles were scored.", *labels)
    for group, sums in groups.items():
        for pair, (*both, count) in zip(PAIRS, sums.paired.tolist(), strict=True):
            for role, against, loss in zip(pair, reversed(pair), both, strict=True):
                losses.add_metric([group, role, against], loss)
                counts.add_metric([group, role, against], count)
    return [losses, counts]


def _members(groups: Mapping[str, Sums]) -> list[Metric]:
    labels = "group", "member"
    weights = counter("member_weight", "A member's weight in each forecast.", *labels, "horizon")
    absent = counter("member_absent", "Forecasts published without a member.", *labels)
    for group, sums in groups.items():
        for member in dict.fromkeys(sums.places):
            own = [name == member for name in sums.places]
            by_target = sums.weights[:, own].sum(axis=1)
            for band, horizons in _bands(sums).items():
                weights.add_metric([group, member, band], by_target[horizons].mean())
            # Without members, a forecast's status already says that the model was absent.
            if member != FALLBACK and len(sums.places) > 2:
                absent.add_metric([group, member], sums.absent[own].sum())
    return [weights, absent]


def _bands(sums: Sums) -> dict[str, slice]:
    """Return those of `_BANDS` that a group's horizon reaches."""
    return {band: each for band, each in _BANDS.items() if each.start < len(sums.scores)}
