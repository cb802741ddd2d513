"""The steps that lead from a table and its models to the explanation of one forecast."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.explain.attribution import Attribution, BlackBox
from foreband.evaluation.explain.explanation import Explanation
from foreband.evaluation.explain.groups import UNITS, Groups
from foreband.evaluation.explain.origins import Replayed, replay_to_origin
from foreband.evaluation.members import Contender
from foreband.evaluation.scoring.weights import band_columns
from foreband.inference import OnnxBackend
from foreband.schemas.errors import DataError, ModelError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime
from foreband.stream.core.base.grid import Grid
from foreband.tables import Table
from foreband.training.data.history import History, as_milliseconds


class _Effort(NamedTuple):
    """The sample sizes of an explanation.

    They are counts and not time limits, so that a file gives the same answer on a busy machine.
    """

    background: int
    """The number of background origins for the forecast that is explained."""
    permutations: int
    """The number of permutations for that forecast."""
    origins: int
    """The number of earlier origins that describe the model as a whole, by one permutation each."""
    sample_background: int
    """The number of background origins for each of those."""


_FULL, _REDUCED = _Effort(32, 4, 32, 8), _Effort(12, 2, 12, 4)
"""The usual sample sizes, and the smaller ones for a model with a decomposer, which is slow."""
_MODEL_ORIGINS, _FEWER_MODEL_ORIGINS = 2000, 200
"""The number of origins, beyond one horizon, from which the weights and the corrections learn.

The smaller number is for a model with a decomposer or a compensator.
"""
_USUAL_GROUPS = 16
"""The number of groups above which fewer earlier origins are explained, to bound the time."""
_LEAST_ORIGINS = 8
"""The fewest earlier origins that an explanation needs."""
_INTERACTING_GROUPS = 8
"""The number of groups, those with the largest SHAP values, whose interactions are computed."""


class Question(NamedTuple):
    """The choice of the forecast to explain: its series, its origin and its target."""

    series: str
    at: int
    """A time in milliseconds since 1970. The origin is the newest reading at or before it."""
    ahead: int
    """The number of steps from the origin to the target."""

    @classmethod
    def of(
        cls,
        table: Table,
        settings: ForecastSettings,
        series: str | None = None,
        at: int | None = None,
        ahead: int = 1,
    ) -> "Question":
        """Check the user's choices against the table, and fill in those that were left out.

        The default series is the first by name. The default origin is the newest reading whose
        known covariates or members' columns cover the whole horizon, or else simply the newest.

        Raises `SettingsError` if `ahead` is outside the horizon, and `DataError` if the series does
        not exist or has no reading by `at`.
        """
        if not 1 <= ahead <= settings.horizon:
            raise SettingsError(f"--ahead must be from 1 to the horizon, {settings.horizon}")
        names = sorted(table.readings["series"].unique())
        series = names[0] if series is None else series
        if series not in names:
            raise DataError(f"there is no series {series!r}; the first is {names[0]!r}")
        history = History(_only(table, series), settings, end=None if at is None else at + 1)
        times = history.time[np.isfinite(history.value)]
        if not len(times):
            raise DataError(f"series {series!r} has no reading{'' if at is None else ' by --at'}")
        known = history.table.covariates.dropna(subset="value")
        known = known[known["name"].isin(settings.published_ahead)]
        if at is None and len(known):
            grid = Grid(history.settings)
            last = grid.snap(as_milliseconds(known["time"]))[0].max()
            covered = times[grid.snap(times)[0] + settings.horizon <= last]
            times = covered if len(covered) else times
        return cls(series, int(times[-1]), ahead)


def explain(
    table: Table,
    settings: ForecastSettings,
    models: Contender,
    question: Question,
    interactions: bool = False,
) -> Explanation:
    """Explain one forecast of a model and its ensemble. No reading after the origin is used.

    Args:
        table: The readings and the covariates.
        settings: The forecast settings, which also name the model.
        models: The champion, which is the model to explain, and the members beside it.
        question: The series, the origin and the target.
        interactions: Whether to compute SHAP interaction values too.

    Raises:
        DataError: The fallback serves at that origin, or too few origins come before it.
        ModelError: A version cannot be loaded, or the SHAP values do not add up to its median.
    """
    series, at, ahead = question
    history = History(_only(table, series), settings, end=at + 1)
    settings = history.settings
    with closing(OnnxBackend()) as backend:
        active = models.active(settings, backend)
        versions = [each.check(each.champion) for each in active.versioned if each.champion]
        model, manifest = versions[0], versions[0].manifest
        is_slow = any(each.manifest.prepare or each.manifest.compensator for each in versions)
        asked = _FEWER_MODEL_ORIGINS if is_slow else _MODEL_ORIGINS
        replayed = replay_to_origin(history, active, asked + settings.horizon)
        box = BlackBox(model, backend, replayed.inputs, Groups.of(settings, ahead), ahead)
        effort = _REDUCED if manifest.prepare else _FULL
        found, sample = _attribute(box, effort)
        pairs = _interactions(box, found, effort) if interactions else None

    # The replay ran the model as the service does. If the SHAP values add up to that median, then
    # `BlackBox` has fed the model the same inputs.
    median = float(replayed.answer[ahead - 1, len(settings.levels) // 2])
    total, scale = found.base + found.values.sum(), replayed.inputs[UNITS][:, 1].max()
    if not np.isclose(total, median, rtol=1e-9, atol=1e-3 * scale):
        raise ModelError(f"the attributions add up to {total:g}, but {model} says {median:g}")
    issued_at, target_time = (
        to_datetime(replayed.times[step]).astimezone(ZoneInfo(settings.timezone))
        for step in (0, ahead)
    )
    names = box.groups.names
    return Explanation(
        model=model,
        series=series,
        issued_at=issued_at,
        target_time=target_time,
        horizon=ahead,
        base=found.base,
        shap=pd.Series(found.values, names).sort_values(key=abs, ascending=False, kind="stable"),
        model_median=median,
        sample=pd.DataFrame(sample, columns=names),
        quantiles=pd.Series(replayed.published[ahead - 1], settings.levels),
        members=_members(replayed, settings, ahead),
        versions=versions[1:],
        interactions=pairs,
    )


def _members(replayed: Replayed, settings: ForecastSettings, ahead: int) -> pd.DataFrame:
    """Return the table `Explanation.members`."""
    weights = replayed.weights
    columns = {"median": replayed.medians[ahead - 1], "weight": weights[ahead - 1]}
    bands = {heading: weights[lead - 1] for heading, lead in band_columns(settings).items()}
    return pd.DataFrame(columns | {"absent": replayed.absent} | bands, replayed.places)


def _attribute(box: BlackBox, effort: _Effort) -> tuple[Attribution, Floats]:
    """Return the attribution at the newest origin, and SHAP values [origins, groups] at others.

    Each origin's background is drawn only from the origins before it.
    """
    newest, random = len(box.inputs[UNITS]) - 1, np.random.default_rng(0)
    if newest < _LEAST_ORIGINS:
        raise DataError("too few earlier forecasts to compare with; choose a later --at")

    def attribute(origin: int, background: int, permutations: int) -> Attribution:
        return box.attribute(origin, random.permutation(origin)[:background], permutations)

    count = max(int(effort.origins * min(_USUAL_GROUPS / len(box.groups.names), 1)), _LEAST_ORIGINS)
    others = random.permutation(np.arange(newest // 4, newest))[:count].tolist()
    sample = [attribute(origin, effort.sample_background, 1).values for origin in others]
    return attribute(newest, effort.background, effort.permutations), np.array(sample)


def _interactions(box: BlackBox, found: Attribution, effort: _Effort) -> pd.DataFrame:
    among = np.argsort(-abs(found.values), kind="stable")[:_INTERACTING_GROUPS]
    names, newest = [box.groups.names[k] for k in among], len(box.inputs[UNITS]) - 1
    return pd.DataFrame(box.interactions(newest, found, among, effort.permutations), names, names)


def _only(table: Table, series: str) -> Table:
    """Return the table with only one series' readings, and the covariates that apply to it."""
    owners = table.covariates["series"]
    return replace(
        table,
        readings=table.readings[table.readings["series"] == series],
        covariates=table.covariates[owners.isna() | (owners == series)],
    )
