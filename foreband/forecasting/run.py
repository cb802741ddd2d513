"""Train or take a model, replay a table, and keep what the service would publish last."""

import sys
import tempfile
from collections import ChainMap
from collections.abc import Iterable
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from foreband.evaluation.checks import check_pool, hierarchy_of, lateness_of
from foreband.evaluation.parallel.shards import Shard, Shards
from foreband.evaluation.parallel.threads import in_threads
from foreband.evaluation.recipes import recipe_of, trained
from foreband.forecasting.newest import Newest, replay_to_end
from foreband.forecasting.result import Upcoming
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.errors import DataError, ModelError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import model_name
from foreband.schemas.messages import FALLBACK
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.core.base.gates import Gate, Gates, horizon_needed
from foreband.stream.core.base.grid import Grid
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels
from foreband.tables import Table
from foreband.training.data.history import History
from foreband.training.recipe import Progress, Tracker

_LONGEST_HORIZON = 1008


def settings_for(
    said: ForecastSettings, model: str | None, repository: Path | None
) -> ForecastSettings:
    """What was `said`, completed as `pipe` does from the model in a `repository`.

    The table is read with these, since a model names its covariates, its step and its zone.
    """
    if repository is None or model == FALLBACK:
        return said
    said = said.changed(model=model_name(model)) if model else said
    if not Repository(repository).versions(said.model):
        raise ModelError(
            f"there is no model {said.model!r} in {repository}; make one with `foreband train`, "
            "or leave out --repository to train one for this forecast alone"
        )
    (completed,) = Groups.of(
        Settings(**said.forecast_fields(), repository=repository)
    ).settings.values()
    return completed


def run_forecast(
    table: Table,
    settings: ForecastSettings,
    model: str | None = None,
    train_from: int | None = None,
    *,
    repository: Path | None = None,
    seed: int = 0,
    device: str = "cpu",
    delay: str | None = None,
    hierarchy: Path | None = None,
    jobs: int | None = None,
    track: Tracker = lambda task: nullcontext(lambda share: None),
) -> Upcoming:
    """`settings` are those of `settings_for`, and `train_from` is in milliseconds.

    With a `repository` its newest version answers, and nothing is trained. With gates, the result
    is the schedule of the first gate by which all readings have arrived, each after a `delay`.
    """
    check_pool(jobs, None)
    is_stored = repository is not None and model != FALLBACK
    recipe = None if is_stored else recipe_of(model or "default", device)
    known = _up_to_last_readings(table)
    history = History(known, settings, train_from)
    if not len(history):
        raise DataError(
            f"there is no reading{'' if train_from is None else ' from --train-from on'}"
        )
    settings, gate = history.settings, None
    if settings.gate:
        settings, gate = _next_gate(history, delay)
    lateness = lateness_of(settings, delay)
    settings = settings.changed(model=recipe.name) if recipe else settings
    history = History(known, settings, train_from)
    shards = Shards(history, int(history.time[-1]) + 1, sharded=hierarchy is None)
    trees = hierarchy_of(hierarchy, settings, shards.names)

    with tempfile.TemporaryDirectory() as scratch, closing(OnnxBackend()) as backend:
        active = ActiveModels(settings, backend)
        if recipe:
            active = replace(active, champion=trained(recipe, history, Path(scratch), seed, track))
        elif repository and is_stored:
            active = ActiveModels.newest(settings, backend, Repository(repository))
            if active.champion is None:
                raise ModelError(f"no version of {settings.model!r} in {repository} can be used")

        def replay(shard: Shard, progress: Progress) -> Newest:
            own = History(shard.table, settings, train_from)
            weight = len(own) / len(history)
            return replay_to_end(
                own, active, gate, lateness, trees, lambda share: progress(share * weight)
            )

        with track("replaying the history") as progress:
            threads = 1 if len(shards) == 1 else jobs
            newest = _joined(in_threads(replay, shards, threads, progress))
    if not newest.messages:
        raise DataError(
            f"no reading completes a step of {settings.step} with offset {settings.offset}"
        )
    return Upcoming(
        settings,
        newest,
        trained_to=active.champion.manifest.data_to if active.champion else None,
        left_out=sorted(set(table.readings["series"].unique()) - set(newest.recent)),
        has_future_rows=len(known.readings) < len(table.readings),
    )


def _up_to_last_readings(table: Table) -> Table:
    """Without the blanks after each series' last value. Those rows only bring covariates."""
    readings = table.readings
    codes, names = pd.factorize(readings["series"])
    rows, last = np.arange(len(codes)), np.full(len(names), -1)
    has_value = readings["value"].notna().to_numpy()
    np.maximum.at(last, codes[has_value], rows[has_value])
    kept = rows <= last[codes]
    return table if kept.all() else replace(table, readings=readings[kept].reset_index(drop=True))


def _next_gate(history: History, delay: str | None) -> tuple[ForecastSettings, Gate]:
    """The gate, and the settings with a horizon that reaches its day's end if none was given."""
    settings = history.settings
    is_free = "horizon" not in settings.model_fields_set
    longest = settings.changed(horizon=_LONGEST_HORIZON) if is_free else settings
    gates, lateness = Gates(longest), lateness_of(longest, delay)
    arrival = int(gates.complete_at(history.time[-1:])[0]) + lateness
    gate = gates.between(arrival - 1, arrival + 2 * DAY, sys.maxsize)[0]
    if is_free:
        newest = int(Grid(settings).snap(history.time[-1:])[0][0])
        needed = max(horizon_needed(settings, lateness), gate.first + gate.steps - 1 - newest)
        settings = settings.changed(horizon=min(needed, _LONGEST_HORIZON))
    return settings, gate


def _joined(parts: Iterable[Newest]) -> Newest:
    return Newest(*(dict(ChainMap(*field)) for field in zip(*parts, strict=True)))
