"""Reconciling the forecasts of a hierarchy, one transaction at a time.

The first stage forecasts each series alone. It also writes each forecast, as a *part*, to the parts
topic under the root of its tree. A whole tree thus meets on one partition, where this second stage
makes its forecasts add up. Schedules take the same way.
"""

from collections import Counter
from typing import NamedTuple

from aiokafka import ConsumerRecord

from foreband.schemas.errors import StateError
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.kafka.outbox import Outbox
from foreband.stream.reconciliation import Part, Reconciliation
from foreband.stream.state.records import unpack


class Outcome(NamedTuple):
    """A summary of one call to `reconcile`, for the metrics and the log."""

    complete: int
    """The number of forecasts published with a part from every series below them."""
    incomplete: int
    """The number of forecasts published with a stand-in for some missing series."""
    unused: Counter[str]
    """The number of parts that were left out, by cause."""
    unheard: list[str]
    """Up to five leaves that have never reported, each with its line in the hierarchy's file."""


def reconcile(
    stage: Reconciliation,
    records: list[ConsumerRecord],
    outbox: Outbox,
    now: int,
    is_caught_up: bool,
    most: int,
) -> Outcome:
    """Add the parts in `records` to `stage`, and reconcile the origins that are ready.

    The forecasts and the changes of state go into `outbox`. It stops at the origin that brings the
    number of forecasts to `most`. Deadlines pass by the wall clock only while `is_caught_up`, since
    the missing parts may otherwise be in the backlog. `now` is in milliseconds since 1970.

    While the stage is full, `records` is emptied, so that they stay in the partition's backlog.
    """
    if stage.is_full:
        records.clear()
    hierarchy, late, before = stage.hierarchy, stage.late, stage.dropped.copy()
    parts, written, unused = [], [], Counter[str]()
    for record in records:
        try:
            part = unpack(record.value or b"", Part)
        except StateError:
            unused["damaged"] += 1
            continue
        # Sent before the file was edited, it might make two partitions publish the same origin.
        if part.series in hierarchy and hierarchy.root_of(part.series).encode() != record.key:
            unused["unknown_series"] += 1
        else:
            parts.append(part)
            written.append(record.timestamp if (record.timestamp or 0) > 0 else now)
    stage.take(parts, now, written)
    complete = incomplete = 0
    for closed in stage.close(now if is_caught_up else None, most):
        add = outbox.reconciled_schedule if closed.gate else outbox.reconciled
        for series, forecast in encode_reconciled(closed, stage.settings):
            add(series, forecast)
        missing = closed.missing[closed.published] > 0
        complete, incomplete = complete + int((~missing).sum()), incomplete + int(missing.sum())
    unused += stage.dropped - before + Counter(late=stage.late - late)
    outbox.state(changes := stage.changes())
    unheard = stage.unheard()[:5] if changes else []
    places = [f"{hierarchy.source}, line {hierarchy.line_of(name)}: {name!r}" for name in unheard]
    return Outcome(complete, incomplete, unused, places)
