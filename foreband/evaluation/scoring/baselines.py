"""Makes the naive forecasts that models and published forecasts are compared with.

Persistence repeats the last reading. Seasonal naive repeats the reading of one season earlier.
Steps under a day have two seasons, so yesterday and last week are each a forecast too.
Their intervals are the empirical quantiles of their own errors before the test period.

They know the same events as the model. So they do not repeat a declared period outside it, they
allow for an outage or a transfer, and they follow a series through a change of name.
"""

from functools import partial

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats, Integers
from foreband.evaluation.replay.run import Replay
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.periods import Period
from foreband.tables.table import known_at
from foreband.training.data.history import History

_DAY, _WEEK, _SEASONAL, _LAST = NAIVE = ("yesterday", "last week", "seasonal naive", "persistence")
"""The names that naive forecasts have in a backtest's tables. Of equals, the first is named."""
_MAX_ERROR_ORIGINS = 20_000
"""The most origins of a series whose errors give the intervals. The newest are used."""
_LEAST_ERRORS = 20
"""The fewest errors from which a `strict` forecast takes an interval."""


def baselines(
    history: History, run: Replay, first: int | Integers | None = None, strict: bool = False
) -> dict[str, Floats]:
    """Return each naive forecast's quantiles [origins, targets, levels] for the origins of `run`.

    Errors are measured for each series and horizon, on targets before the slot `first`. By default
    that is the newest origin among the first forecasts of `run`. Seasonal naive is yesterday or
    last week, whichever had the lower absolute error there on the targets that both have. `first`
    may also be given for each series, as [names].

    `strict` is for a history that may begin too late. A forecast that would repeat a reading from
    before the first is then that of the next shorter season, or NaN if there is none. Bounds that
    rest on too few errors are NaN.
    """
    settings, sizes = history.settings, Sizes.of(history.settings)
    steps = history.without_excluded(history.steps().dropna())
    readings_of = partial(_readings, history, steps, steps.groupby("series").indices)
    has_two_seasons = sizes.short > 1
    seasons = (
        {_DAY: sizes.short, _WEEK: sizes.long} if has_two_seasons else {_SEASONAL: sizes.cycle}
    )
    periods = {_LAST: 1} | seasons
    ahead = np.arange(1, settings.horizon + 1)
    if first is None:
        first = run.slot[run.turn == run.turn.min()].max()  # a silent series' origin may be older
    firsts, levels = np.broadcast_to(first, len(run.names)), np.array(settings.levels)
    found = {name: np.empty(run.quantiles.shape) for name in (_SEASONAL, *periods)}
    issued = run.extras.get("gate", run.times[:, 1])
    for index in np.unique(run.series).tolist():
        lines, declared = run.series == index, history.periods_of(run.names[index])
        known, values = readings_of(run.names[index])
        events = [history.events.by_id[each.event] for each in declared]
        told = [
            (each, (issued[lines, None] >= known_at(event)) | (each.warning == "excluded"))
            for each, event in zip(declared, events, strict=True)
        ]
        carried = {e.id: readings_of(e.other) for e in events if e.other}
        earlier = known[known < firsts[index] - settings.horizon][-_MAX_ERROR_ORIGINS:]
        targets = earlier[:, None] + ahead
        place = np.searchsorted(known, targets).clip(max=len(known) - 1)
        actual = np.where(known[place] == targets, values[place], np.nan)
        actual[_within(targets, *declared)] = np.nan
        errors, leads = {}, run.leads[lines]
        slots, shorter = run.slot[lines, None] + leads, np.array(np.nan)
        for name, period in periods.items():
            # A series' first season has no earlier one to repeat, and so has no true errors.
            sources = _sources(earlier, period, ahead)
            past = np.where(sources < known[0], np.nan, _repeated(known, values, sources))
            errors[name] = np.where(_within(sources, *declared), np.nan, actual - past)
            spread = _quantiles(errors[name], levels)
            if strict:
                is_thin = np.isfinite(errors[name]).sum(axis=0) < _LEAST_ERRORS
                spread = np.where(is_thin[:, None], np.where(levels == 0.5, 0, np.nan), spread)
            sources = _outside(told, slots, _sources(run.slot[lines], period, leads), period)
            point = _repeated(known, values, sources)
            if told:  # the first reading that is not excluded may be yet to come
                point[run.slot[lines] < known[0]] = 0
            own = point[..., None] + spread[leads.clip(1, len(ahead)) - 1]
            own = _laid_over(told, slots, sources, own, carried)
            if strict:
                own = shorter = np.where((sources < known[0])[..., None], shorter, own)
            found[name][lines] = own
        if has_two_seasons:
            is_day = not np.nansum(np.abs(errors[_WEEK]) - np.abs(errors[_DAY])) < 0
            found[_SEASONAL][lines] = found[_DAY if is_day else _WEEK][lines]
    low = -np.inf if settings.min is None else settings.min
    return {name: quantiles.clip(low, settings.max) for name, quantiles in found.items()}


def _quantiles(errors: Floats, levels: Floats) -> Floats:
    """Return the quantiles [horizon, levels] of `errors` [origins, horizon], or 0 if all are NaN.

    They are those of `np.nanquantile`, which loops over the columns and is many times slower.

    >>> _quantiles(np.array([[3, np.nan], [np.nan, np.nan], [1, np.nan]]), np.array([0.25, 0.5]))
    array([[1.5, 2. ],
           [0. , 0. ]])
    """
    ordered = np.sort(np.pad(errors.T, [(0, 0), (0, 1)], constant_values=np.nan))
    places = ((~np.isnan(errors)).sum(axis=0) - 1).clip(0)[:, None] * levels
    low, high = (np.take_along_axis(ordered, f(places).astype(int), 1) for f in (np.floor, np.ceil))
    return np.asarray(np.nan_to_num(low + (high - low) * (places % 1)))


def _readings(
    history: History, steps: pd.DataFrame, rows: dict[str, Integers], series: str
) -> tuple[Integers, Floats]:
    """Return the slots and values of a series under all its names, or one zero if it has none."""
    names, name = [], series
    while name and name not in names:
        names.append(name)
        renames = (e for e in history.events.of_series(name) if e.kind == "rename")
        name = next((each.series for each in renames if each.other == name), "")
    if not (parts := [steps.iloc[rows[name]] for name in names if name in rows]):
        return np.zeros(1, np.int64), np.zeros(1)
    own = pd.concat(parts[::-1]).drop_duplicates("slot", keep="last") if parts[1:] else parts[0]
    return own["slot"].to_numpy(), own["value"].to_numpy()


def _within(slots: Integers, *periods: Period) -> Flags:
    found = np.zeros(slots.shape, bool)
    for period in periods:
        found |= (period.first <= slots) & (slots < period.end)
    return found


def _outside(
    told: list[tuple[Period, Flags]], targets: Integers, sources: Integers, season: int
) -> Integers:
    """Move `sources` [origins, targets] back by whole seasons, out of the declared periods.

    `told` has each period in order of time, with the origins that know of it. An outage or a
    transfer is still repeated for a target within it.
    """
    for period, is_known in reversed(told):
        is_wrong = ~_within(targets, period) | (period.warning == "excluded")
        earlier = period.first - season + (sources - period.first) % season
        sources = np.where(is_known & is_wrong & _within(sources, period), earlier, sources)
    return sources


def _laid_over(
    told: list[tuple[Period, Flags]],
    targets: Integers,
    sources: Integers,
    quantiles: Floats,
    carried: dict[str, tuple[Integers, Floats]],
) -> Floats:
    """Allow for outages and transfers. `carried` has the readings of each transfer, by its id."""
    for period, is_known in told:
        within = is_known & _within(targets, period) & ~np.isin(targets, period.partial)
        if period.carries:
            within &= ~_within(sources, period)
            quantiles[within] += _repeated(*carried[period.event], sources[within])[:, None]
        elif period.is_zero:
            quantiles[within] = 0
        elif period.limit is not None:
            bounded = np.minimum if period.limit > 0 else np.maximum
            quantiles[within] = bounded(quantiles[within], period.limit)
    return quantiles


def _sources(origins: Integers, period: int, ahead: Integers) -> Integers:
    """Return the slot [origins, targets] that each target repeats, for a season of `period` steps.

    It is the newest that is a whole number of periods before the target, and not after the origin.
    `ahead` counts steps from each origin.
    """
    return origins[:, None] + ahead - period * -(-ahead // period)


def _repeated(known: Integers, values: Floats, sources: Integers) -> Floats:
    """Return the value at or last before each slot of `sources`, given the ascending `known`."""
    return np.asarray(values[(np.searchsorted(known, sources, "right") - 1).clip(min=0)])
