"""Finds the targets for which there is a reading, and a forecast by everyone who is compared."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.evaluation.replay.run import Replay
from foreband.evaluation.scoring.baselines import baselines
from foreband.evaluation.scoring.compared import local_times
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.base.grid import Grid
from foreband.tables.published import MEDIAN
from foreband.training.data.examples import values_at
from foreband.training.data.history import History

NO_READING = "have no reading"
NO_NAIVE = "were forecast before the first reading, so no naive forecast has them"
_LEAST_OF_A_DAY = 0.9
"""The share of a day's steps that must have readings, for the highest to count as its peak."""
_LONGEST_HORIZON = 1008


@dataclass(frozen=True)
class Terms:
    """Who is compared, and at which quantiles."""

    name: str
    """The name of the forecasts that are judged."""
    levels: tuple[float, ...]
    """The levels that are scored. They are symmetric about the median, which may be alone."""
    rivals: Mapping[str, bool]
    """Each rival's name, and whether it has all those levels. Otherwise only its median counts."""
    has_naive: bool = True


@dataclass
class Findings:
    """What pairing has found so far."""

    left_out: Counter[str] = field(default_factory=Counter)
    """The targets that are not scored, by a phrase that says why."""
    late: int = 0
    """The number of scored targets in schedules that were made well after their gates."""
    zones: set[str] = field(default_factory=set)
    """The time zones of the scored series."""
    ages: Counter[str] = field(default_factory=Counter)
    """For each rival with issue times, the sum of the milliseconds by which they are earlier."""


@dataclass(frozen=True, eq=False)
class Paired:
    """The scored targets of a few series. Arrays are [targets], and times are in milliseconds."""

    settings: ForecastSettings
    series: Integers
    """The number of each target's series, in `names`."""
    names: list[str]
    made: Integers
    """The gate of a schedule, or the end of the step of a rolling forecast's newest reading."""
    target: Integers
    month: Integers
    """The local month of the target, in months since 1970."""
    lead: Floats
    """The hours to the target, from the gate or else from `issued_at`."""
    actual: Floats
    is_peak: Flags
    quantiles: dict[str, Floats]
    """Everyone's quantiles [targets, levels], with NaN for bounds that a forecast does not have."""
    reach: int
    """The usual time from a forecast's newest reading to its last target."""


def once_each(rows: pd.DataFrame, left_out: Counter[str]) -> pd.DataFrame:
    """Keep each forecast as it was first published, or as reconciled if it is there both ways."""
    left_out["are in revisions"] += int(rows["revision"].sum())
    first = rows[~rows["revision"]]
    if first["reconciled"].nunique() > 1:
        first = first.sort_values("reconciled", ascending=False, kind="stable")
    issue = first["gate"].where(first["gate"] != NEVER, first["issued_at"])
    twice = first[["series", "target_time"]].assign(issue=issue).duplicated()
    left_out["are repeats"] += int(twice.sum())
    return first[~twice]


def pair(
    ours: pd.DataFrame,
    rivals: Mapping[str, pd.DataFrame],
    history: History,
    names: list[str],
    terms: Terms,
    findings: Findings,
) -> Paired | None:
    """Pair our rows with the readings in `history`, the naive forecasts and the `rivals`' rows.

    The column `series` of all rows indexes `names`. Returns None if no target is left.
    """
    settings, grid = history.settings, Grid(history.settings)
    _check_step(ours, terms.name, settings, "give the service's --step and --aggregate")
    series, target = ours["series"].to_numpy(np.int64), ours["target_time"].to_numpy()
    origin, slot = grid.labelling(ours["issued_at"].to_numpy()), grid.labelling(target)
    gate, made = ours["gate"].to_numpy(), _made(ours, grid)
    if (off := grid.label(slot) != target).any():
        raise DataError(
            f"the target {pd.Timestamp(target[off][0], unit='ms'):%Y-%m-%dT%H:%MZ} is not at the "
            f"start of a step of the readings ({settings.step}); check --timezone and --step"
        )
    is_kept = np.ones(len(ours), bool)

    def leave_out(is_unfit: Flags, why: str) -> None:
        findings.left_out[why] += int((is_kept & is_unfit).sum())
        is_kept[is_unfit] = False

    def at_targets(steps: pd.DataFrame, column: str = "value") -> Floats:
        rows = pd.Index(names).get_indexer(steps["series"])
        own, values = rows >= 0, steps[column].to_numpy(float)
        slots = steps["slot"].to_numpy()
        return values_at(rows[own], slots[own], values[own], series, slot[:, None])[:, 0]

    steps = history.steps().query("exact")
    kept_steps = history.without_excluded(steps).dropna(subset="value")
    actual = at_targets(kept_steps)
    leave_out(slot <= origin, "are not after their issue time")
    leave_out(np.isnan(at_targets(steps)), NO_READING)
    leave_out(np.isnan(actual), "are excluded by an event")
    columns = [f"q{level:g}" for level in terms.levels]
    quantiles, ages = {terms.name: ours[columns].to_numpy()}, {}
    for name, rows in rivals.items():
        if rows.empty:
            leave_out(is_kept.copy(), f"have no forecast by {name}")
            continue
        _check_step(rows, name, settings, "resample it, or add step= if its values are for ours")
        theirs = _made(rows, grid)
        newest, at_any_time = _newest(rows, theirs, series, target, made)
        leave_out(~at_any_time, f"have no forecast by {name}")
        leave_out(newest < 0, f"were forecast by {name} only later")
        usable = rows[columns if terms.rivals[name] else [MEDIAN]]
        quantiles[name] = usable.reindex(columns=columns).to_numpy()[newest]
        if (theirs != NEVER).all():
            ages[name] = made - theirs[newest]
    if terms.has_naive and is_kept.any():
        naive = _naive(history, names, series, origin, slot, made, terms.levels)
        leave_out(np.isnan(naive["persistence"][:, len(columns) // 2]), NO_NAIVE)
        quantiles |= naive
    if not is_kept.any():
        return None
    findings.zones.add(settings.timezone)
    findings.late += int(ours["late"].to_numpy()[is_kept].sum())
    findings.ages.update({name: int(age[is_kept].sum(dtype=float)) for name, age in ages.items()})
    ahead = (slot - origin) * grid.step.milliseconds
    places, times = pd.factorize(target[is_kept])
    months = local_times(times, settings).to_numpy().astype("datetime64[M]").astype(np.int64)
    return Paired(
        _with_levels(settings, terms.levels),
        series[is_kept],
        names,
        made[is_kept],
        target[is_kept],
        months[places],
        np.where(gate == NEVER, ahead, target - gate)[is_kept] / HOUR,
        actual[is_kept],
        np.isfinite(at_targets(_peaks(kept_steps, grid)))[is_kept],
        {name: each[is_kept] for name, each in quantiles.items()},
        int(pd.Series(ahead).groupby([series, made]).max().median()),
    )


def _check_step(rows: pd.DataFrame, name: str, settings: ForecastSettings, remedy: str) -> None:
    """Raise DataError if forecasts are for longer or shorter steps than the readings."""
    # The margin is for steps that vary in length, as months and business days do.
    theirs = float(rows["step"].min())
    if abs(np.log(theirs / Grid(settings).step.milliseconds)) > 0.35:
        raise DataError(
            f"the steps of {name} are {theirs / 60_000:,.0f} minutes long, but those of the "
            f"readings are {settings.step}; {remedy}"
        )


def _made(rows: pd.DataFrame, grid: Grid) -> Integers:
    """Return the time at which each forecast was made.

    Foreband's `issued_at` is the start of the newest reading's step, which was known at its end.
    """
    if "made" in rows:
        return np.asarray(rows["made"].to_numpy())
    step_end = grid.label(grid.labelling(rows["issued_at"].to_numpy()) + 1)
    return np.where(rows["gate"] == NEVER, step_end, rows["gate"])


def _newest(
    rows: pd.DataFrame, theirs: Integers, series: Integers, target: Integers, made: Integers
) -> tuple[Integers, Flags]:
    """Return a rival's newest row for each target that was made no later than ours, or else -1.

    Also return whether it has a row for the target at all. `theirs` is when each row was made.
    """
    both = [np.r_[rows["series"], series], np.r_[rows["target_time"], target]]
    key = pd.factorize(both[1])[0] * (both[0].max() + 1) + both[0]
    # The sort is stable, so at the same time a rival's row comes before ours.
    order = np.lexsort((np.r_[theirs, made], key))
    is_theirs = order < len(rows)
    last = np.maximum.accumulate(np.where(is_theirs, np.arange(len(order)), 0))
    found = np.empty(len(order), np.int64)
    found[order] = np.where(is_theirs[last] & (key[order[last]] == key[order]), order[last], -1)
    return found[len(rows) :], np.isin(key[len(rows) :], key[: len(rows)])


def _naive(
    history: History,
    names: list[str],
    series: Integers,
    origin: Integers,
    slot: Integers,
    made: Integers,
    levels: tuple[float, ...],
) -> dict[str, Floats]:
    """Return the backtest's naive quantiles [targets, levels], from the readings up to `origin`."""
    settings, lead = history.settings, (slot - origin).clip(1)
    # Under the setting `horizon`, their intervals rest on the same errors as in a backtest.
    horizon = max(int(lead.max()), settings.horizon * ("horizon" in settings.model_fields_set))
    settings = _with_levels(settings, levels).changed(horizon=min(horizon, _LONGEST_HORIZON))
    # Forecasts may have any leads, so each target is presented as a schedule of one step.
    run = Replay(
        series,
        names,
        origin,
        np.c_[made, made],
        {"calibrated": np.broadcast_to(0.0, (len(series), 1, len(settings.levels)))},
        {"gate": made, "lead": lead, "steps": np.ones_like(lead)},
    )
    first = np.full(len(names), -NEVER)
    np.minimum.at(first, series, origin)
    found = baselines(History(history.table, settings), run, first, strict=True)
    wanted = slice(None) if levels[1:] else [len(settings.levels) // 2]
    return {name: each[:, 0, wanted] for name, each in found.items()}


def _with_levels(settings: ForecastSettings, levels: tuple[float, ...]) -> ForecastSettings:
    coverages = tuple(1 - 2 * level for level in levels if level < 0.5)
    return settings.changed(coverages=coverages) if coverages else settings


def _peaks(steps: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """Return the steps with the highest reading of each series' local day."""
    if grid.step.unit != "s" or steps.empty:
        return steps[:0]
    steps = steps.reset_index(drop=True)
    days = steps.groupby(["series", grid.local(grid.label(steps["slot"].to_numpy())) // DAY])
    is_whole = days.size() >= _LEAST_OF_A_DAY * DAY / grid.step.milliseconds
    return steps.loc[days["value"].idxmax()[is_whole]]
