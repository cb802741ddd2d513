"""Replays a history through the core and a model, and keeps its forecasts as arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from foreband.arrays import Flags, Floats, Integers, Singles
from foreband.evaluation.replay.feed import Feed, TimedGates, gates_of
from foreband.evaluation.replay.limits import risk_extras
from foreband.evaluation.replay.spool import Columns
from foreband.schemas.capacities import Capacities
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.paths.paths import Outlook
from foreband.stream.core.reissue import Reissued
from foreband.stream.models.active import ActiveModels
from foreband.stream.shard import Output, Shard
from foreband.training.data.history import History
from foreband.training.recipe import Progress

ModelSelector = Callable[[ActiveModels, Forecaster, Issued], ActiveModels]
"""A function that sees one batch of a group, and returns the group's models for the next."""
StepCallback = Callable[[Shard, Output], None]
"""A function that sees the result of every step."""
_STAGES = ("fallback", "model", "compensated", "calibrated")


@dataclass(frozen=True)
class Replay:
    """The forecasts of a replay, as arrays whose first axis, [origins], counts the forecasts."""

    series: Integers
    """[origins] The index in `names` of each forecast's series."""
    names: list[str]
    slot: Integers
    """[origins] The slot of the newest reading that each forecast has seen."""
    times: Integers
    """[origins, 1 + targets] `issued_at` and then the target times, in milliseconds since 1970."""
    stages: dict[str, Floats]
    """The quantiles [origins, targets, levels] after each stage, in the series' units.

    The stages are `fallback`, `model`, `compensated` and `calibrated`, which is what was published.
    `model` is the first model's own answer, and `compensated` is the ensemble's after compensation.
    Where no model answered, all four are the fallback's. Schedules have only `calibrated`.
    """
    extras: Columns = field(default_factory=dict)
    """Further arrays by name, each [origins] unless it says otherwise.

    All have the members' `weights` [origins, bands, places], with a single band for schedules.
    They also have `mean_weights` over the targets and the flags `absent`, both [origins, places].
    Rolling forecasts have `arrival`, the index of their reading in the history. Schedules have the
    `gate` in milliseconds, the `lead` of the first target in steps, and the day's number of
    `steps`. If the settings ask for them, there are also `sum` and `peak` [origins, levels], the
    chance `any` of exceeding the capacity, and `scenarios` [some origins, paths, targets] for the
    origins that are marked as `drawn`. With any capacity there are the `limits` and the `chances`
    of passing them, both [origins, 2, targets], and `warm`, without which no alert is raised.
    """

    @classmethod
    def of(cls, columns: Columns, names: list[str]) -> "Replay":
        """Build a replay from its `columns`."""
        rest = dict(columns)
        stages = {name: rest.pop(name) for name in _STAGES if name in rest}
        return cls(rest.pop("series"), names, rest.pop("slot"), rest.pop("times"), stages, rest)

    @property
    def columns(self) -> Columns:
        """All the arrays by name."""
        own = {"series": self.series, "slot": self.slot, "times": self.times}
        return own | self.stages | self.extras

    def take(self, lines: Integers) -> "Replay":
        """Return the forecasts at the indices `lines`, in that order."""
        columns = self.columns
        scenarios = columns.pop("scenarios", None)
        taken = {name: each[lines] for name, each in columns.items()}
        if scenarios is not None:
            taken["scenarios"] = scenarios[(columns["drawn"].cumsum() - 1)[lines[taken["drawn"]]]]
        return Replay.of(taken, self.names)

    def published(self, **extras: np.ndarray) -> "Replay":
        """Return a copy with further `extras`, and without the earlier stages, which are large."""
        stages = {"calibrated": self.quantiles}
        return replace(self, stages=stages, extras=self.extras | extras)

    @property
    def quantiles(self) -> Floats:
        """[origins, targets, levels] The quantiles that were published."""
        return self.stages["calibrated"]

    @property
    def leads(self) -> Integers:
        """[origins, targets] The steps after the origin, or 0 beyond the end of a short day."""
        ahead = np.arange(self.quantiles.shape[1])
        if "gate" not in self.extras:
            return np.broadcast_to(ahead + 1, self.quantiles.shape[:2])
        return (self.extras["lead"][:, None] + ahead) * (ahead < self.extras["steps"][:, None])

    @property
    def turn(self) -> Integers:
        """[origins] The number of the step, or else of the gate, at which each was issued."""
        gates = self.extras.get("gate")
        return self.slot if gates is None else np.unique(gates, return_inverse=True)[1]


def replay(
    history: History,
    active: ActiveModels,
    keep_from: int,
    delay: int = 0,
    until: int | None = None,
    progress: Progress = lambda share: None,
    capacities: Capacities | None = None,
) -> Replay:
    """Replay one group, and return the forecasts that were issued at or after `keep_from`.

    With gates these are the schedules alone; see `gates_of` for `delay` and `until`. All three
    are in milliseconds. Raises DataError if there is no such forecast.
    """
    feed = Feed({DEFAULT_GROUP: history}, {DEFAULT_GROUP: active}, keep_from, capacities)
    gates = gates_of(history, delay, until)
    parts = [part.columns for _, part in replay_parts(feed, keep_from, progress, gates, delay)]
    if not parts:
        raise nothing_to_test(history.settings)
    # Taking each column out of its parts frees them as the whole grows.
    whole = {name: np.concatenate([each.pop(name) for each in parts]) for name in [*parts[0]]}
    return Replay.of(whole, feed.shard.forecasters[DEFAULT_GROUP].series_index.names)


def replay_parts(
    feed: Feed,
    keep_from: int,
    progress: Progress = lambda share: None,
    gates: TimedGates = (),
    delay: int = 0,
    selectors: Mapping[str, ModelSelector] | None = None,
    on_step: StepCallback | None = None,
    cuts: Sequence[int] = (),
) -> Iterator[tuple[str, Replay]]:
    """Run a whole feed, and yield what `replay` returns a batch at a time, each with its group.

    From `keep_from` on, `selectors` choose their groups' models after each batch, and a batch
    begins at each of the times `cuts`, or without those at every time. The parts of a group share
    one list of names.
    """
    shard, taken = feed.shard, dict.fromkeys(feed.models, 0)
    stepwise_from = keep_from if selectors and not cuts else None
    for batch in feed.batches(progress, gates, stepwise_from, cuts):
        output = shard.forecast(batch, feed.answers(batch))
        if on_step:
            on_step(shard, output)
        for group, issued in output.issued.items():
            forecaster, observed = shard.forecasters[group], issued.observed
            kept = observed.dates.time[observed.dates.origin] >= keep_from
            if kept.any() and not forecaster.settings.gate:
                columns = _rolling(forecaster, issued, kept)
                columns["arrival"] = taken[group] + observed.advancing[kept]
                yield group, Replay.of(columns, forecaster.series_index.names)
            if kept.any() and selectors:
                feed.models[group] = selectors[group](feed.models[group], forecaster, issued)
            taken[group] += len(observed.rows)
        for group, schedules, _ in output.reissued:
            # At an earlier gate, the model had learnt from readings that had yet to arrive.
            if schedules.gate and schedules.gate.time - delay >= keep_from:
                forecaster = shard.forecasters[group]
                names = forecaster.series_index.names
                yield group, Replay.of(_schedules(forecaster, schedules), names)


def nothing_to_test(settings: ForecastSettings) -> DataError:
    """Return the error for a test period in which no forecast is issued."""
    what = "gate" if settings.gate else "reading"
    return DataError(f"there is no {what} in the test period; see --test-from and --test-to")


def _schedules(forecaster: Forecaster, issued: Reissued) -> Columns:
    """Return the columns of one gate's schedules, padded to the length of the longest day."""
    latest, gates, gate = forecaster.outlooks.latest.state, forecaster.outlooks.gates, issued.gate
    assert gates and gate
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
        "weights": issued.makers.weights[:, None],
        "mean_weights": issued.makers.weights,
        "absent": issued.makers.absent,
    }
    if risks := issued.risks:
        part |= risk_extras(risks) | {"warm": latest.warm[rows]}
        for name, blank in (("limits", np.nan), ("chances", 0)):
            part[name] = np.pad(part[name], [(0, 0), *padding[:2]], constant_values=blank)
    return part | _outlook(issued.outlook, np.ones(len(rows), bool), np.ones(len(rows), bool))


def _rolling(forecaster: Forecaster, issued: Issued, kept: np.ndarray) -> Columns:
    """Return the columns of the rolling forecasts that are `kept`."""
    origins, dates, horizon = (
        issued.observed.origins,
        issued.observed.dates,
        forecaster.sizes.horizon,
    )
    times = dates.time[dates.origin[:, None] + np.arange(horizon + 1)]
    lines = {"series": origins.row, "slot": origins.slot, "times": times}
    lines["weights"] = issued.chosen.weights[:, forecaster.models.ensemble.plan.bands.leads - 1]
    lines |= {"mean_weights": issued.chosen.weights.mean(axis=1), "absent": issued.chosen.absent}
    if risks := issued.detections.risks:
        lines |= risk_extras(risks) | {"warm": issued.warm}
    part = {name: each[kept] for name, each in (lines | _stages(forecaster, issued)).items()}
    # Scenarios are large, so only those that do not overlap are kept.
    return part | _outlook(issued.outlook, kept, origins.slot % (horizon + 1) == 0)


def _outlook(outlook: Outlook | None, kept: np.ndarray, drawn: np.ndarray) -> Columns:
    """Return the totals of the `kept` origins, and the scenarios of those that are `drawn` too."""
    if outlook is None:
        return {}
    totals = {"sum": outlook.sum, "peak": outlook.peak, "any": outlook.any}
    part = {name: each[kept] for name, each in totals.items() if len(each)}
    if outlook.scenarios.shape[1]:
        part |= {"drawn": drawn[kept], "scenarios": outlook.scenarios[kept & drawn].astype("f4")}
    return part


def _stages(forecaster: Forecaster, issued: Issued) -> dict[str, Floats]:
    """Rebuild the quantiles after each stage, of which the core keeps only the last."""
    origins, limits = issued.observed.origins, (forecaster.plan.minimum, forecaster.plan.maximum)
    chosen = issued.chosen
    fallback = chosen.results[FALLBACK].quantiles
    model, compensated = fallback.copy(), fallback.copy()

    def in_units(quantiles: Singles, lines: Flags) -> Floats:
        values = (
            origins.centre[lines, None, None] + origins.scale[lines, None, None] * quantiles[lines]
        )
        return np.sort(values).clip(*limits)

    if chosen.serving and chosen.combined is not None:
        result, first = chosen.results[chosen.serving], chosen.lineups[0].members[0]
        own = in_units(chosen.answers[first].quantiles, answered := chosen.answered[first])
        model[answered] = np.where(np.isnan(own), model[answered], own)
        shift = result.shift[result.answered, :, None]
        compensated[result.answered] = (in_units(chosen.combined, result.answered) + shift).clip(
            *limits
        )
    return {
        "fallback": fallback,
        "model": model,
        "compensated": compensated,
        "calibrated": issued.quantiles,
    }
