"""History through the core and a model, as the service would have run it."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.evaluation.replay.spool import Columns
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK
from foreband.stream.core import reissue
from foreband.stream.core.base.gates import Gate, Gates
from foreband.stream.core.batches import Issued, ModelOutput, Observed
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.paths.paths import Outlook
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History
from foreband.training.recipe import Progress

Steer = Callable[[ActiveModels, Forecaster, Issued], ActiveModels]
Hear = Callable[[Forecaster, Issued], None]
_STAGES = ("fallback", "model", "compensated", "calibrated")


@dataclass(frozen=True)
class Replay:
    """A line for each forecast. Quantiles are [origins, targets, levels], in the series' units."""

    series: Integers
    """Indices into `names`."""
    names: list[str]
    slot: Integers
    times: Integers
    """[origins, 1 + targets] `issued_at`, then the target times, in milliseconds."""
    stages: dict[str, Floats]
    """The quantiles of `fallback`, `model`, `compensated` and `calibrated`. The last were
    published. Where the model did not answer, all are the fallback's. Schedules have only those."""
    extras: Columns = field(default_factory=dict)
    """Of rolling forecasts: the `arrival`, which is the place of their reading in the history.
    Of schedules: the `gate` in milliseconds, the `lead` of the first target, and the `steps`.
    If asked for: `sum` and `peak` [origins, levels], `any`, and `scenarios` [some, paths, targets]
    of the origins that are `drawn`."""

    @classmethod
    def of(cls, columns: Columns, names: list[str]) -> "Replay":
        rest = dict(columns)
        stages = {name: rest.pop(name) for name in _STAGES if name in rest}
        return cls(rest.pop("series"), names, rest.pop("slot"), rest.pop("times"), stages, rest)

    @property
    def columns(self) -> Columns:
        own = {"series": self.series, "slot": self.slot, "times": self.times}
        return own | self.stages | self.extras

    def take(self, lines: Integers) -> "Replay":
        columns = self.columns
        scenarios = columns.pop("scenarios", None)
        taken = {name: each[lines] for name, each in columns.items()}
        if scenarios is not None:
            taken["scenarios"] = scenarios[(columns["drawn"].cumsum() - 1)[lines[taken["drawn"]]]]
        return Replay.of(taken, self.names)

    def published(self, **extras: np.ndarray) -> "Replay":
        """With further `extras`, and without the earlier stages, which are most of its size."""
        stages = {"calibrated": self.quantiles}
        return replace(self, stages=stages, extras=self.extras | extras)

    @property
    def quantiles(self) -> Floats:
        return self.stages["calibrated"]

    @property
    def leads(self) -> Integers:
        """[origins, targets] In steps after the origin, and 0 beyond the end of a short day."""
        ahead = np.arange(self.quantiles.shape[1])
        if "gate" not in self.extras:
            return np.broadcast_to(ahead + 1, self.quantiles.shape[:2])
        return (self.extras["lead"][:, None] + ahead) * (ahead < self.extras["steps"][:, None])

    @property
    def turn(self) -> Integers:
        """[origins] Counts the moments at which forecasts were issued: steps, or else gates."""
        gates = self.extras.get("gate")
        return self.slot if gates is None else np.unique(gates, return_inverse=True)[1]


def replay(history: History, active: ActiveModels, keep_from: int, delay: int = 0) -> Replay:
    """All of `replay_parts`, in memory."""
    return joined(replay_parts(history, active, keep_from, delay=delay), history.settings)


def joined(parts: Iterable[Replay], settings: ForecastSettings) -> Replay:
    columns, names = [], []
    for part in parts:
        columns.append(part.columns)
        names = part.names
    if not columns:
        raise nothing_to_test(settings)
    # Taking each column out of its parts frees them as the whole grows.
    whole = {name: np.concatenate([each.pop(name) for each in columns]) for name in [*columns[0]]}
    return Replay.of(whole, names)


def replay_parts(
    history: History,
    active: ActiveModels,
    keep_from: int,
    progress: Progress = lambda share: None,
    steer: Steer | None = None,
    delay: int = 0,
    hear: Hear | None = None,
    until: int | None = None,
) -> Iterator[Replay]:
    """Run all of `history`, and give the forecasts issued at or after `keep_from`, by the batch.

    From then on, `steer` is shown each step and gives the active models for the next. `hear` is
    shown every step. With gates, readings arrive `delay` milliseconds after their interval has
    ended, and the schedules alone are kept. The gates go on until a reading for the time `until`
    has arrived, which by default is the history's last. The parts share one list of names.
    """
    forecaster, taken = history.forecaster(), 0
    names = forecaster.series_index.names
    gates = deque(gates_of(history, delay, until))
    cuts = [count for count, _ in gates]
    for readings in history.batches(stepwise_from=keep_from if steer else None, cuts=cuts):
        observed = forecaster.observe(readings)
        answers = answers_to(active, observed)
        forecaster.keep_models([answer.key for answer in answers])
        issued = forecaster.issue(observed, answers)
        if hear:
            hear(forecaster, issued)
        kept = observed.dates.time[observed.dates.origin] >= keep_from
        if kept.any() and not history.settings.gate:
            arrival = {"arrival": taken + observed.advancing[kept]}
            yield Replay.of(_rolling(forecaster, issued, kept) | arrival, names)
        if kept.any() and steer:
            active = steer(active, forecaster, issued)
        taken += len(readings.series)
        while gates and gates[0][0] == taken:
            gate = gates.popleft()[1]
            schedules = _schedules(forecaster, active, gate)
            # Before that, the model has learnt from readings that had yet to arrive.
            if schedules and gate.time - delay >= keep_from:
                yield Replay.of(schedules, names)
        progress(len(readings.series) / len(history))


def nothing_to_test(settings: ForecastSettings) -> DataError:
    what = "gate" if settings.gate else "reading"
    return DataError(f"there is no {what} in the test period; see --test-from and --test-to")


def gates_of(history: History, delay: int, until: int | None) -> list[tuple[int, Gate]]:
    """Each gate between the first arrival and the last, after how many readings it comes."""
    if not history.settings.gate:
        return []
    newest = history.time[-1:] if until is None else np.array([until])
    return gates_until(history, delay, int(Gates(history.settings).complete_at(newest)[0]) + delay)


def gates_until(history: History, delay: int, last: int) -> list[tuple[int, Gate]]:
    """As `gates_of`, up to and including the moment `last`."""
    gates = Gates(history.settings)
    arrivals = gates.complete_at(history.time) + delay
    passed = gates.between(int(arrivals[0]) - 1, last + 1, sys.maxsize)
    return [(int(np.searchsorted(arrivals, gate.time, "right")), gate) for gate in passed]


def answers_to(active: ActiveModels, question: Observed | reissue.Asked) -> Sequence[ModelOutput]:
    (answers,), failures = active.answer([question])
    if failures:
        raise failures[0]
    return answers


def schedules_at(
    forecaster: Forecaster, active: ActiveModels, gate: Gate
) -> reissue.Reissued | None:
    """Issue the schedule of every series that has had a forecast, if any has."""
    latest = forecaster.outlooks.latest.state
    rows = np.fromiter(forecaster.series_index.rows.values(), np.int64)
    if not len(rows := rows[latest.slot[rows] != NEVER]):
        return None
    asked = reissue.ask(forecaster, rows, gate.time, [gate] * len(rows))
    (issued,) = reissue.issue(forecaster, asked, answers_to(active, asked))
    return issued


def _schedules(forecaster: Forecaster, active: ActiveModels, gate: Gate) -> Columns:
    latest, gates = forecaster.outlooks.latest.state, forecaster.outlooks.gates
    if not (gates and (issued := schedules_at(forecaster, active, gate))):
        return {}
    rows = issued.rows
    targets = np.tile(gate.first + np.arange(gates.longest_day), (len(rows), 1))
    padding = [(0, 0), (0, gates.longest_day - gate.steps), (0, 0)]
    part = {
        "series": rows,
        "slot": latest.slot[rows],
        "times": forecaster.grid.label(np.c_[latest.slot[rows], targets].ravel()).reshape(
            len(rows), -1
        ),
        "calibrated": np.pad(issued.quantiles, padding, "edge"),
        "gate": np.full(len(rows), gate.time),
        "lead": gate.first - latest.slot[rows],
        "steps": np.full(len(rows), gate.steps),
    }
    return part | _outlook(issued.outlook, np.ones(len(rows), bool), np.ones(len(rows), bool))


def _rolling(forecaster: Forecaster, issued: Issued, kept: np.ndarray) -> Columns:
    origins, dates, horizon = (
        issued.observed.origins,
        issued.observed.dates,
        forecaster.sizes.horizon,
    )
    times = dates.time[dates.origin[:, None] + np.arange(horizon + 1)]
    lines = {"series": origins.row, "slot": origins.slot, "times": times}
    part = {name: each[kept] for name, each in (lines | _stages(forecaster, issued)).items()}
    # Scenarios are large, so only those that do not overlap are kept.
    return part | _outlook(issued.outlook, kept, origins.slot % (horizon + 1) == 0)


def _outlook(outlook: Outlook | None, kept: np.ndarray, drawn: np.ndarray) -> Columns:
    if outlook is None:
        return {}
    totals = {"sum": outlook.sum, "peak": outlook.peak, "any": outlook.any}
    part = {name: each[kept] for name, each in totals.items() if len(each)}
    if outlook.scenarios.shape[1]:
        part |= {"drawn": drawn[kept], "scenarios": outlook.scenarios[kept & drawn].astype("f4")}
    return part


def _stages(forecaster: Forecaster, issued: Issued) -> dict[str, Floats]:
    origins, limits = issued.observed.origins, (forecaster.plan.minimum, forecaster.plan.maximum)
    fallback = issued.results[FALLBACK].quantiles
    model, compensated = fallback.copy(), fallback.copy()
    for answer in reversed(issued.answers):
        result = issued.results[answer.key]
        served = result.answered & answer.serves
        raw = np.sort(
            origins.centre[served, None, None]
            + origins.scale[served, None, None] * answer.quantiles[served]
        )
        before = result.shift_before_limits[served, :, None]
        after = result.shift_after_limits[served, :, None]
        model[served] = raw.clip(*limits)
        compensated[served] = ((raw + before).clip(*limits) + after).clip(*limits)
    return {
        "fallback": fallback,
        "model": model,
        "compensated": compensated,
        "calibrated": issued.quantiles,
    }
