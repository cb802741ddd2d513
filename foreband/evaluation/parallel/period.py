"""Describes the times of a whole backtest, so that every shard is tested on the same period.

A shard sees only its own series, which may begin later or end earlier than the others.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from foreband.evaluation.replay.feed import gates_of
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.grid import Grid
from foreband.tables import Table
from foreband.training.data.history import History


@dataclass(frozen=True)
class Period:
    """The bounds of a backtest. All times are in milliseconds since 1970."""

    train_from: int | None
    """The time before which readings are left out, or None to use all."""
    test_from: int
    """The time at which training ends and the test begins."""
    test_to: int | None
    """The time from which readings are not replayed, or None to replay all."""
    newest: int
    """The time of the last reading of any series. Schedules are issued until it arrives."""
    delay: int
    """The milliseconds by which each reading arrives late, which matters only for gates."""

    def history(self, table: Table, settings: ForecastSettings) -> History:
        """Return the part of `table` that is replayed, from `train_from` up to `test_to`."""
        return History(table, settings, self.train_from, self.test_to)


class Opening(NamedTuple):
    """The first forecasts of the test period."""

    moment: int
    """The slot of their origin or, for schedules, the time of their gate in milliseconds."""
    slot: int
    """The newest of their origins. The naive forecasts' errors are measured before this slot."""
    targets: int
    """The fewest targets of any tested forecast. A schedule has fewer on a short day."""


def opening_of(history: History, period: Period) -> Opening | None:
    """Return the first forecasts that a replay of `history` will test, or None if there are none.

    This only puts the readings on the grid, so it is far cheaper than the replay.
    """
    settings = history.settings
    if not settings.gate:
        slots = history.steps().query("not is_absent")["slot"].to_numpy()
        tested = slots[Grid(settings).label(slots) >= period.test_from]
        return Opening(int(tested[0]), int(tested[0]), settings.horizon) if len(tested) else None
    gates = gates_of(history, period.delay, period.newest)
    gates = [each for each in gates if each.gate.time - period.delay >= period.test_from]
    for place, (count, gate, _) in enumerate(gates):
        ended = {name for name, time in history.endings.items() if time <= gate.time}
        if ended.issuperset(history.names):
            break
        end = int(history.time[count - 1]) + 1
        arrived = History(history.table, settings, period.train_from, end).steps()
        if len(arrived := arrived[~arrived["series"].isin(ended)]):
            shortest = min(later.gate.steps for later in gates[place:])
            return Opening(gate.time, int(arrived["slot"].max()), shortest)
    return None


def earliest(openings: Iterable[Opening | None]) -> Opening | None:
    """Return the opening of several shards together, or None if none has anything to test."""
    return min(filter(None, openings), key=lambda each: (each.moment, -each.slot), default=None)
