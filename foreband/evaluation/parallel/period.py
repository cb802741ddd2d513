"""What every shard must know of the whole backtest's times, so that all are tested alike."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from foreband.evaluation.replay.run import gates_of
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.grid import Grid
from foreband.tables import Table
from foreband.training.data.history import History


@dataclass(frozen=True)
class Period:
    """Times are milliseconds since 1970."""

    train_from: int | None
    test_from: int
    test_to: int | None
    newest: int
    """The time of the last reading of any series. Gates go on until then."""
    delay: int
    """By which readings are late for a gate."""

    def history(self, table: Table, settings: ForecastSettings) -> History:
        return History(table, settings, self.train_from, self.test_to)


class Opening(NamedTuple):
    """How the test begins."""

    moment: int
    """Of the first forecasts: their slot, or the time of their gate."""
    slot: int
    """The newest origin among those. The naive forecasts learn their errors up to here."""
    targets: int
    """The fewest of any forecast from then on. A schedule has fewer on a short day."""


def opening_of(history: History, period: Period) -> Opening | None:
    """Found by ingest alone, ahead of the replay. None if the history has nothing to test."""
    settings = history.settings
    if not settings.gate:
        slots = history.steps().query("not is_absent")["slot"].to_numpy()
        tested = slots[Grid(settings).label(slots) >= period.test_from]
        return Opening(int(tested[0]), int(tested[0]), settings.horizon) if len(tested) else None
    gates = gates_of(history, period.delay, period.newest)
    gates = [(count, gate) for count, gate in gates if gate.time - period.delay >= period.test_from]
    for place, (count, gate) in enumerate(gates):
        end = int(history.time[count - 1]) + 1
        if len(arrived := History(history.table, settings, period.train_from, end).steps()):
            shortest = min(later.steps for _, later in gates[place:])
            return Opening(gate.time, int(arrived["slot"].max()), shortest)
    return None


def earliest(openings: Iterable[Opening | None]) -> Opening | None:
    """The opening of several shards together."""
    return min(filter(None, openings), key=lambda each: (each.moment, -each.slot), default=None)
