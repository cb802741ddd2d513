"""Finds the warnings and the events that say why each reconciled forecast differs."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from foreband.schemas.messages import WARNINGS, Event
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.core.periods import PERIOD_WARNINGS
from foreband.stream.reconciliation.parts import Part

_MOST_EVENTS = 1000
"""The most events that one message lists, so that a root's always fits its topic."""


def reasons(
    tree: Tree, parts: Sequence[Part], origin: int, end: int
) -> tuple[list[int], dict[int, list[Event]]]:
    """Return each node's warnings, and the events of those that have any.

    A node has the periods of itself and its descendants, and the outages of its ancestors. The
    forecasts end before the slot `end`. Periods that are over by the slot `origin` are left out.
    """
    warnings = [part.warnings & ~PERIOD_WARNINGS for part in parts]
    events: defaultdict[int, dict[str, Event]] = defaultdict(dict)
    for node, part in enumerate(parts):
        if not part.declared:
            continue
        known = {event.id: event for event in part.declared.events}
        slots = np.array([max(part.slot, origin), end])
        for period in (each for each in part.declared.periods if each.bears_on(*slots)):
            below = tree.descendants(node) if period.warning == "outage" else []
            for each in (node, *tree.ancestors(node), *below):
                warnings[each] |= 1 << WARNINGS.index(period.warning)
                if period.event in known and len(events[each]) < _MOST_EVENTS:
                    events[each][period.event] = known[period.event]
    return warnings, {node: list(own.values()) for node, own in events.items()}
