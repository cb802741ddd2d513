"""Times the gates of several groups that are replayed as one, as those of a hierarchy are."""

from collections.abc import Collection

from foreband.evaluation.replay.feed import TimedGate, TimedGates, gates_until
from foreband.stream.core.base.gates import Gate, Gates
from foreband.training.data.history import History


def merged_gates(histories: Collection[History], delay: int, last: int | None = None) -> TimedGates:
    """Return the gates as `gates_until` does, but counting the readings of all `histories`.

    These must have the same gates. By default, `last` is the arrival of the newest reading.
    """
    if not (gated := [each for each in histories if each.settings.gate]):
        return []
    if last is None:
        last = delay + max(int(Gates(h.settings).complete_at(h.time[-1:])[0]) for h in gated)
    counts: dict[Gate, tuple[int, int]] = {}
    for history in gated:
        for arrived, gate, at_notice in gates_until(history, delay, last):
            before = counts.get(gate, (0, 0))
            counts[gate] = before[0] + arrived, before[1] + at_notice
    return [TimedGate(own[0], gate, own[1]) for gate, own in sorted(counts.items())]
