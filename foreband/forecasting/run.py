"""Runs `forecast`: trains or loads a model, replays a table, and keeps the last forecasts."""

import logging
import sys
import tempfile
from collections import ChainMap
from collections.abc import Iterable, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from foreband.evaluation.checks import (
    LONGEST_HORIZON,
    check_pool,
    delays_of,
    hierarchy_of,
    lateness_of,
    reaching_next_day,
)
from foreband.evaluation.grouping import GroupTable, naming, tracking
from foreband.evaluation.members import (
    Contender,
    Given,
    Ready,
    Source,
    by_name,
    source_of,
)
from foreband.evaluation.parallel.shards import Shard, Shards
from foreband.evaluation.parallel.threads import in_threads
from foreband.evaluation.recipes import trained
from foreband.evaluation.replay.feed import gates_until
from foreband.evaluation.replay.limits import warn_of_unknown
from foreband.evaluation.replay.merged import merged_gates
from foreband.evaluation.slow import announce
from foreband.forecasting.events import at_the_end, ended
from foreband.forecasting.newest import Newest, replay_to_end
from foreband.forecasting.result import ForecastResult
from foreband.inference import ModelVersion, OnnxBackend, Repository
from foreband.schemas.capacities import Capacities
from foreband.schemas.errors import DataError, ModelError, SettingsError
from foreband.schemas.events import ENDINGS, PERIODS, Events
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import model_name
from foreband.schemas.members import is_pretrained, is_unversioned, version_of
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK
from foreband.schemas.step import DAY
from foreband.stream.core.base.gates import Gate, Gates
from foreband.stream.core.base.grid import Grid
from foreband.stream.groups import Groups, completed
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.loader import doubt_about
from foreband.stream.models.unversioned import PythonMember
from foreband.tables import Table
from foreband.tables.base.cells import listing
from foreband.training.data.history import History
from foreband.training.recipe import Progress, Recipe, Tracker

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Group:
    """One group's history, with the gate whose schedule is wanted, if it has gates."""

    history: History
    gate: Gate | None
    lateness: int
    """The milliseconds by which readings arrive late for a gate."""
    has_future_rows: bool
    """True if the table had blank rows after the last reading of some series."""


def with_models(
    groups: Groups, model: Given | None, repository: Path | None, only: str | None = None
) -> Groups:
    """Complete the settings of each group, or of `only` one, from its model in a `repository`.

    `pipe` does the same. A file is read with the result, since a model fixes its covariates, its
    step and its zone. `model` names the model of `only`, or else of the default group. One that is
    never trained, or is a fixed version, becomes the first member of every group. Raises ModelError
    if none of the groups has the model in the repository.
    """
    settings = {only: groups.settings[only]} if only else dict(groups.settings)
    named = only or DEFAULT_GROUP
    if isinstance(model, str) and _is_member(model):
        settings = {
            name: each.changed(model=FALLBACK, members=(model, *each.members))
            for name, each in settings.items()
        }
    elif repository and model is not None:
        if not isinstance(model, str):
            raise SettingsError("with a repository, model takes the name of a model there")
        settings[named] = settings[named].changed(model=model_name(model))
    if repository:
        stored, wanted = Repository(repository), {each.model for each in settings.values()}
        if wanted != {FALLBACK} and not any(map(stored.versions, wanted)):
            raise ModelError(
                f"there is no model {settings[named].model!r} in {repository}; make one with "
                "`foreband train`, or leave out --repository to train one for this forecast alone"
            )
        settings = {name: completed(each, stored) for name, each in settings.items()}
    return Groups(groups.settings | settings, groups.patterns)


def _is_member(model: str) -> bool:
    """Return whether a `model` needs no training and no champion, and so can run as a member."""
    is_fixed = version_of(model)[1] is not None
    return model == FALLBACK or is_unversioned(model) or is_pretrained(model) or is_fixed


def forecast_groups(
    groups: Mapping[str, GroupTable],
    model: Given | None = None,
    train_from: int | None = None,
    *,
    members: Iterable[Given] = (),
    repository: Path | None = None,
    seed: int = 0,
    device: str = "cpu",
    delay: str | None = None,
    hierarchy: Path | None = None,
    capacities: Capacities | None = None,
    jobs: int | None = None,
    track: Tracker = lambda task: nullcontext(lambda share: None),
) -> dict[str, ForecastResult]:
    """Forecast each group that has readings from `train_from` on, in milliseconds since 1970.

    Each group gets a newly trained model of the recipe `model`. With a `repository` it gets the
    newest version of its own model instead. The same goes for the members that its settings name,
    and `members` has any of those that are objects or recipe files. The settings must be those of
    `with_models`. With gates, the result is the schedule of the first gate by which all readings
    have arrived, each after a `delay`. `capacities` are the limits of single series.
    """
    check_pool(jobs, None)
    stored = Repository(repository) if repository else None
    recipes: dict[str, Source] = {}
    if not (stored or (isinstance(model, str) and _is_member(model))):
        ((name, given),) = by_name(["default" if model is None else model]).items()
        recipes[name] = source_of(name, given, device, None)
    named = {name: name for each in groups.values() for name in each.settings.members}
    joining = {
        name: source_of(name, given, device, repository if is_pretrained(given) else None)
        for name, given in (named | by_name(members)).items()
        if not (stored and isinstance(given, str)) or is_unversioned(given) or is_pretrained(given)
    }
    planned = _plan(groups, next(iter(recipes), None), train_from, delay)
    names = {group: each.history.names for group, each in planned.items()}
    settings = {group: each.history.settings for group, each in planned.items()}
    tied = hierarchy_of(hierarchy, settings, names)
    capacities = capacities or Capacities()
    warn_of_unknown(capacities, [each.table for each in groups.values()], tied)

    with tempfile.TemporaryDirectory() as scratch, closing(OnnxBackend()) as backend:
        models = {}
        for group, each in planned.items():
            announce(each.history, map(joining.get, settings[group].members), backend)
            with naming(group, groups):
                training = Path(scratch, group), seed, tracking(group, groups, track)
                contender = _contender(each.history, [*recipes.values()], joining, *training)
                models[group] = contender.active(settings[group], backend).with_newest(stored)
                for member in models[group].versioned[1:]:
                    if not member.champion:
                        raise ModelError(
                            f"no version of {member.name!r} in {repository} can be used"
                        )
        wanted = [active for active in models.values() if active.model != FALLBACK]
        if stored and wanted and not any(active.champion for active in wanted):
            raise ModelError(f"no version of {wanted[0].model!r} in {repository} can be used")
        newest: dict[str, Newest] = {}
        if tied:
            histories = {group: planned[group].history for group in tied.groups}
            last = max(
                each.gate.time if each.gate else 0 for each in map(planned.__getitem__, histories)
            )
            gates = merged_gates(histories.values(), planned[tied.groups[0]].lateness, last)
            with track("replaying the history") as progress:
                whole = replay_to_end(histories, models, gates, tied.trees, capacities, progress)
            newest = _divided(whole, {group: names[group] for group in tied.groups})
        for group in [group for group in planned if group not in newest]:
            with tracking(group, groups, track)("replaying the history") as progress:
                newest[group] = _replay(
                    planned[group], models[group], train_from, capacities, jobs, progress
                )

    results = {}
    for group, each in planned.items():
        table, champion = groups[group].table, models[group].champion
        for name in ended(each.history):
            for by_series in newest[group]:
                by_series.pop(name, None)
        begun = {e.series for e in table.events if e.kind == "like"} - set(table.names)
        for name in begun & newest[group].recent.keys():  # its one reading is another's
            newest[group].recent[name] *= np.nan
        # The periods are those of the replay, in which a new name may have taken an old one's.
        events = [event for event in each.history.events if event.kind in PERIODS]
        events += [event for event in Events(table.events) if event.kind not in PERIODS]
        with naming(group, groups):
            if not newest[group].messages:
                step, offset = settings[group].step, settings[group].offset
                cause = f"no reading completes a step of {step} with offset {offset}"
                raise DataError(cause + ", outside the declared periods" * bool(events))
        endings = {event.series for event in events if event.kind in ENDINGS}
        results[group] = ForecastResult(
            settings[group],
            newest[group],
            trained_to=champion.manifest.data_to if champion else None,
            lacks_model=bool(stored and not champion and settings[group].model != FALLBACK),
            unconfirmed=[
                doubt
                for own in models[group].versioned
                if stored
                and own.champion
                and (doubt := doubt_about(own.model, own.champion, stored))
            ],
            left_out=sorted(set(table.names) - set(newest[group].messages) - endings),
            days=(each.history.time[-1] - each.history.time[0]) / DAY,
            has_future_rows=each.has_future_rows,
            declared=events,
            capacities=capacities,
        )
    return results


def _contender(
    history: History,
    recipes: list[Source],
    members: Mapping[str, Source],
    scratch: Path,
    seed: int,
    track: Tracker,
) -> Contender:
    """Return a group's model, if `recipes` has one, and its members. Recipes are trained first."""

    def ready(source: Source) -> Ready:
        if not isinstance(source, Recipe):
            return source
        own = History(
            history.table, history.settings.changed(model=source.name), int(history.time[0])
        )
        return trained(source, own, scratch, seed, track)

    champion = ready(recipes[0]) if recipes else None
    assert champion is None or isinstance(champion, ModelVersion)
    return Contender(
        champion, {name: ready(members.get(name)) for name in history.settings.members}
    )


def _plan(
    groups: Mapping[str, GroupTable], recipe: str | None, train_from: int | None, delay: str | None
) -> dict[str, _Group]:
    """Find the history and the gate of each group that has a reading."""
    planned, delays = {}, delays_of({group: each.settings for group, each in groups.items()}, delay)
    has_ended = False
    for group, (table, settings) in groups.items():
        if len(history := History(_up_to_last_readings(table), settings, train_from)):
            has_future_rows = len(history.table.readings) < len(table.readings)
            with naming(group, groups):
                if table.events:
                    history = History(at_the_end(history), settings, train_from)
                if ended(history).issuperset(history.names):
                    log.warning("no forecast, since retired: %s", listing(history.names, 5))
                    has_ended = True
                    continue
                settings, gate = history.settings, None
                if settings.gate:
                    settings, gate = _next_gate(history, delays[group])
                lateness = lateness_of(settings, delays[group])
            settings = settings.changed(model=recipe) if recipe else settings
            history = History(history.table, settings, train_from)
            planned[group] = _Group(history, gate, lateness, has_future_rows)
    if not planned:
        if has_ended:
            raise DataError("every series is retired, so there is nothing to forecast")
        since = "" if train_from is None else " from --train-from on"
        raise DataError(f"there is no reading{since}")
    return planned


def _replay(
    group: _Group,
    active: ActiveModels,
    start: int | None,
    capacities: Capacities,
    jobs: int | None,
    progress: Progress,
) -> Newest:
    """Replay one group from the time `start` on, in shards of series on `jobs` threads."""
    history, shards = group.history, Shards(group.history, int(group.history.time[-1]) + 1)

    def replay_shard(shard: Shard, progress: Progress) -> Newest:
        own = History(shard.table, history.settings, start)
        gates = gates_until(own, group.lateness, group.gate.time) if group.gate else ()
        weight = len(own) / len(history)
        return replay_to_end(
            {DEFAULT_GROUP: own},
            {DEFAULT_GROUP: active},
            gates,
            None,
            capacities,
            lambda share: progress(share * weight),
        )

    # A user's Python model need not be safe to call from several threads.
    is_serial = len(shards) == 1 or any(isinstance(m, PythonMember) for m in active.members)
    return _joined(in_threads(replay_shard, shards, 1 if is_serial else jobs, progress))


def _divided(whole: Newest, names: Mapping[str, list[str]]) -> dict[str, Newest]:
    """Give each group its own series. A hierarchy's parents that have no meter go to the first."""
    group_of, first = {name: group for group in names for name in names[group]}, next(iter(names))

    def own(by_series: Any, group: str) -> Any:
        return {name: by_series[name] for name in by_series if group_of.get(name, first) == group}

    return {group: Newest(*(own(field, group) for field in whole)) for group in names}


def _up_to_last_readings(table: Table) -> Table:
    """Drop the blank readings after each series' last value, whose rows only bring covariates."""
    readings = table.readings
    codes, names = pd.factorize(readings["series"])
    rows, last = np.arange(len(codes)), np.full(len(names), -1)
    has_value = readings["value"].notna().to_numpy()
    np.maximum.at(last, codes[has_value], rows[has_value])
    kept = rows <= last[codes]
    return table if kept.all() else replace(table, readings=readings[kept].reset_index(drop=True))


def _next_gate(history: History, delay: str | None) -> tuple[ForecastSettings, Gate]:
    """Return the settings, and the first gate by which all readings have arrived.

    Unless the user set the horizon, it is made long enough to reach the end of that gate's day.
    """
    settings = reaching_next_day(history.settings, delay)
    gates, lateness = Gates(settings), lateness_of(settings, delay)
    arrival = int(gates.complete_at(history.time[-1:])[0]) + lateness
    gate = gates.between(arrival - 1, arrival + 2 * DAY, sys.maxsize)[0]
    if "horizon" not in history.settings.model_fields_set:
        newest = int(Grid(settings).snap(history.time[-1:])[0][0])
        needed = max(settings.horizon, gate.first + gate.steps - 1 - newest)
        settings = settings.changed(horizon=min(needed, LONGEST_HORIZON))
    return settings, gate


def _joined(parts: Iterable[Newest]) -> Newest:
    return Newest(*(dict(ChainMap(*field)) for field in zip(*parts, strict=True)))
