"""Build a `Table` from parsed rows, with one reading for each series and time.

Rows that are merged or dropped are counted in the notes, and conflicting values are an error. An
*owner* is a value of the series column in a long table. A wide table has a single owner.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from foreband.schemas.step import DAY, HOUR
from foreband.tables.base.cells import (
    WARNING,
    Codes,
    Integers,
    Mask,
    Notes,
    column_meant,
    fault,
    labels,
    listing,
    origin,
    spell,
)
from foreband.tables.base.keys import count_repeats, paired, ranks
from foreband.tables.base.options import ReadOptions
from foreband.tables.layout.hour_columns import day_columns
from foreband.tables.table import Table
from foreband.tables.time.dates import looks_dated
from foreband.tables.time.grid import Grid
from foreband.tables.time.zones import standard_time, to_index, to_wall

_NAT = np.iinfo(np.int64).min
"""NaT as an integer, which stands for no `available_at` and sorts before every time."""


@dataclass(frozen=True)
class Rows:
    """The parsed columns of a table. Each has one entry for each of the table's rows."""

    written_time: pd.Series
    """The time cells as written, for error messages."""
    series: pd.Categorical | None
    """The series column of a long table, or None for a wide one."""
    available_at: Integers | None
    """The time at which each row became known, in nanoseconds since 1970, or `_NAT`.

    It is None if the table has no such column.
    """
    targets: pd.DataFrame
    covariates: pd.DataFrame
    cells: pd.DataFrame
    """The other columns as written, from which an error can suggest a series column."""


@dataclass(frozen=True)
class _Keyed:
    """Values with their owner, time and revision, each [rows] and coded as an index from 0."""

    owner: Codes
    time: Codes
    revision: Codes
    values: np.ndarray
    """The numbers, as [rows, columns]."""

    def __getitem__(self, chosen: Mask) -> "_Keyed":
        if chosen.all():
            return self
        return _Keyed(*(part[chosen] for part in vars(self).values()))

    def key(self) -> Integers:
        """Return one integer for each row, equal where owner, time and revision are all equal."""
        key = paired(self.time, self.owner)
        return paired(ranks(key)[0], self.revision) if self.revision.any() else key


def assemble(rows: Rows, grid: Grid, options: ReadOptions, notes: Notes) -> Table:
    """Build the table from `rows` and their times in `grid`, and append a summary to `notes`.

    Raises DataError if two rows give different values for one series and time, if an hour that a
    clock change skipped has a value of its own, or if the times seem to be misread.
    """
    keyed, kept, distinct = _keyed(rows, grid, notes)
    merged = _one_row_each(rows, keyed, rows.targets.columns, kept & ~grid.filler, options, notes)
    absent, steps = _absent(merged, grid.number(distinct, options.timezone))
    if absent > 0.9 * steps and options.step is None:
        _question_gaps(rows, grid, distinct, f"{absent} of {steps} steps of {grid.step}", notes)
    times = to_index(distinct).as_unit("ns").asi8
    readings = _readings(merged, series_names(rows), times)
    covariates = _covariates(rows, keyed, kept, times, options)

    notes.append(("span", _span(readings)))
    notes.append(("series", listing(readings["series"].unique())))
    if len(rows.covariates.columns):
        notes.append(("covariates", listing(rows.covariates.columns)))
    notes.append(("missing", f"{readings['value'].isna().sum()} of {len(readings)} values"))
    if absent:
        notes.append(("absent", f"{absent} of {steps} steps have no row"))
    return Table(readings, covariates, str(grid.step), grid.offset, notes)


def assemble_covariates(rows: Rows, grid: Grid, options: ReadOptions, notes: Notes) -> pd.DataFrame:
    """Return `Table.covariates` for a table with no readings, whose `rows.targets` are covariates.

    A row with no series applies to all. Raises DataError as `assemble` does.
    """
    keyed, kept, distinct = _keyed(rows, grid, notes)
    rows = replace(rows, covariates=rows.targets, targets=rows.targets.iloc[:, :1])
    covariates = _covariates(rows, keyed, kept, to_index(distinct).as_unit("ns").asi8, options)
    if empty := [name for name in rows.covariates if name not in covariates["name"].cat.categories]:
        notes.append((WARNING, f"it has no value of {listing(empty)}"))
    if len(covariates):
        notes.append(("span", _span(covariates)))
    notes.append(("covariates", listing(rows.covariates.columns)))
    return covariates.assign(series=covariates["series"].mask(covariates["series"] == ""))


def _span(rows: pd.DataFrame) -> str:
    return " to ".join(f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in rows["time"].iloc[[0, -1]])


def _keyed(rows: Rows, grid: Grid, notes: Notes) -> tuple[_Keyed, Mask, Integers]:
    """Return the targets with their keys, the rows to keep, and the distinct times in ms."""
    all_zero: Codes = np.zeros(len(grid.time), dtype=np.int8)
    owner = all_zero if rows.series is None else rows.series.codes
    kept = ~_skipped_hour_rows(rows, owner, grid, notes)
    notes.append(("rows", str(len(kept))))
    time, distinct = ranks(grid.time)
    time = time.astype(np.min_scalar_type(-len(distinct)))
    return _Keyed(owner, time, all_zero, rows.targets.to_numpy(float)), kept, distinct


def _absent(keyed: _Keyed, numbers: Integers) -> tuple[int, int]:
    """Count the steps with no row, and all steps, from each owner's first time to its last.

    `numbers` [distinct times] gives the step that each time falls in.
    """
    times = pd.Series(keyed.time, copy=False).groupby(keyed.owner)
    steps = int((numbers[times.max()] - numbers[times.min()] + 1).sum())
    filled = len(keyed.time)
    if (np.diff(numbers) == 0).any():  # readings come faster than the step
        filled -= count_repeats(paired(ranks(numbers)[0][keyed.time], keyed.owner))
    return steps - filled, steps


def _question_gaps(rows: Rows, grid: Grid, times: Integers, absent: str, notes: Notes) -> None:
    """Warn of a grid that is nearly empty, or raise DataError if hours were read as minutes."""
    doubt = f"{absent} have no row"
    remedy = f"give --step {grid.step} if the times are right"
    after_gap = grid.time == times[np.argmax(np.diff(times)) + 1]
    clock = to_wall(times + grid.step.milliseconds, grid.zone) % DAY
    if grid.step.milliseconds < HOUR and len(times) > 24 and (clock <= HOUR).all():
        problem = f"is in the first hour of its day, as all times are, so {doubt}"
        raise fault(rows.written_time, after_gap, f"{problem}; write hours like 13:00, or {remedy}")
    gap = fault(rows.written_time, after_gap, f"ends the longest gap; check it, and {remedy}")
    notes.append((WARNING, f"{doubt}; {gap}"))


def series_names(rows: Rows) -> list[str]:
    """Return the series name for each owner and target, as [owners, targets] flattened."""
    targets = [str(name) for name in rows.targets.columns]
    if rows.series is None:
        return targets
    owners = rows.series.categories.tolist()
    return [f"{owner}/{name}" for owner in owners for name in targets] if targets[1:] else owners


def _readings(keyed: _Keyed, names: list[str], times: Integers) -> pd.DataFrame:
    """Return `Table.readings`, with a row for each value, sorted by time and then series."""
    named = pd.Categorical(names)
    series = named.codes.reshape(-1, keyed.values.shape[1])[keyed.owner].ravel()
    time = np.repeat(keyed.time, keyed.values.shape[1])
    order = paired(time, series).argsort(kind="stable")
    time, series, value = time[order], series[order], keyed.values.ravel()[order]
    del order  # free the largest temporary array early
    columns = {"series": _used(series, named.categories), "time": _utc(times[time]), "value": value}
    return pd.DataFrame(columns, copy=False)


def _covariates(
    rows: Rows, keyed: _Keyed, kept: Mask, times: Integers, options: ReadOptions
) -> pd.DataFrame:
    """Return `Table.covariates` for the `kept` rows, whose owners and times are in `keyed`.

    A missing value has no row. With several targets, a long table's row is repeated for each.
    """
    revision, revisions = keyed.revision, np.array([_NAT])
    if rows.available_at is not None:
        revision, revisions = ranks(rows.available_at)
    keyed = _Keyed(keyed.owner, keyed.time, revision, rows.covariates.to_numpy(float))
    keyed = _one_row_each(rows, keyed, rows.covariates.columns, kept, options, [])
    width = keyed.values.shape[1]
    copies = 1 if rows.series is None else rows.targets.shape[1]
    there = ~np.isnan(keyed.values)
    counts = there.sum(axis=1, dtype=np.min_scalar_type(width))
    time, revision, owner = (
        np.tile(np.repeat(key, counts), copies) for key in (keyed.time, keyed.revision, keyed.owner)
    )
    order = paired(time, revision).argsort(kind="stable")
    time, revision, owner = time[order], revision[order], owner[order]
    if rows.series is None:
        series = pd.Series([None] * len(order), dtype=object)
    else:
        target: Integers | int = 0
        if copies > 1:
            target, order = np.divmod(order, max(len(order) // copies, 1))
        owners = pd.Categorical(series_names(rows))
        series = _used(owners.codes.reshape(-1, copies)[owner, target], owners.categories)
    names = pd.Categorical(rows.covariates.columns.astype(str))
    name = _used(np.broadcast_to(names.codes, there.shape)[there][order], names.categories)
    value = keyed.values[there][order]
    del order
    columns = {"time": _utc(times[time]), "available_at": _utc(revisions[revision])}
    return pd.DataFrame({"series": series, **columns, "name": name, "value": value}, copy=False)


def _used(codes: Codes, names: pd.Index) -> pd.Categorical:
    """Return the names that `codes` stand for, without the categories that do not occur."""
    occurs = np.zeros(len(names), dtype=bool)
    occurs[codes] = True
    return pd.Categorical.from_codes(codes, names).remove_categories(names[~occurs])


def _utc(nanoseconds: Integers) -> pd.Series:
    return pd.Series(pd.DatetimeIndex(nanoseconds, dtype="M8[ns, UTC]", copy=False), copy=False)


def _skipped_hour_rows(rows: Rows, owner: Codes, grid: Grid, notes: Notes) -> Mask:
    """Return the rows [rows] to drop because a clock change skipped their time.

    Each must be empty, zero, or a copy of the hour before or after it. Raises DataError for any
    other, since it suggests a wrong time zone or label.
    """
    skipped = grid.skipped
    if not skipped.any():
        return skipped
    hours = np.unique(grid.time[skipped])
    near = pd.Index(grid.time, copy=False).isin(np.concatenate([hours, hours - HOUR]))
    values = pd.util.hash_pandas_object(rows.targets[near], index=False).to_numpy()
    marked = pd.DataFrame({"series": owner[near], "time": grid.time[near], "values": values})
    real = pd.MultiIndex.from_frame(marked[~skipped[near]])
    harmless = np.zeros_like(skipped)
    harmless[near] = rows.targets[near].isna().all(axis=1).to_numpy()
    for shift in (0, HOUR):
        moved = marked.assign(time=marked["time"] - shift)
        harmless[near] |= pd.MultiIndex.from_frame(moved).isin(real)
    if (wrong := skipped & (~harmless | skipped.all())).any():
        at, others = int(np.argmax(wrong)), rows.targets[~skipped]
        row, zone = rows.targets.iloc[at], standard_time(grid.zone, int(grid.time[at]))
        remedy = f"--timezone {zone}, if the table ignores daylight saving"
        if grid.may_be_ends:
            remedy = "--label end, since the times fit the ends of intervals"
        elif not (skipped.all() or rows.targets[wrong].fillna(0).any(axis=None)):
            notes.append((WARNING, f"zeros in a skipped hour are dropped; give {remedy}"))
            remedy = ""
        elif (odd := (row < others.min()) | (row > others.max())).any():
            marker = spell(rows.cells[column_meant(rows.cells, odd.idxmax())].iloc[at])
            remedy = f"--missing {marker!r} if that stands for no value, or else {remedy}"
        if remedy:
            problem = f"does not exist in {grid.zone}, where the clock skipped it; give {remedy}"
            raise fault(rows.written_time, wrong, problem)
    notes.append(
        ("dropped", f"{skipped.sum()} rows with no reading in hours that the clock skipped")
    )
    return skipped


def _one_row_each(
    rows: Rows, keyed: _Keyed, names: pd.Index, kept: Mask, options: ReadOptions, notes: Notes
) -> _Keyed:
    """Merge the `kept` rows that have equal keys, and raise DataError if their values differ.

    A duplicate may repeat a value, or leave it blank.
    """
    keyed = keyed[kept]
    if not len(names):
        return keyed
    key = keyed.key()
    if not count_repeats(key):
        return keyed
    again, shared = (pd.Index(key, copy=False).duplicated(keep) for keep in ("first", False))
    same, values = key[shared], keyed.values[shared]
    merged = pd.DataFrame(values, copy=False).groupby(same).transform("first").to_numpy()
    if (differs := ~np.isnan(values) & (values != merged)).any():
        row, column = np.unravel_index(np.argmax(differs), differs.shape)
        first = np.argmax((same == same[row]) & ~np.isnan(values[:, column]))
        here, there = np.flatnonzero(kept)[shared][[row, first]]
        raise fault(
            rows.written_time,
            np.arange(len(kept)) == here,
            f"is also the time of {origin(rows.written_time.index, there)}, but {names[column]!r} "
            f"is {values[row, column]:.10g} here and {values[first, column]:.10g} there; "
            + _remedy(rows, key, kept, int(again.sum()), options),
        )
    notes.append(("duplicates", f"{again.sum()} rows repeat a time, and were merged"))
    values = keyed.values.copy()
    values[shared] = merged
    return replace(keyed, values=values)[~again]


def _remedy(rows: Rows, key: Integers, kept: Mask, clashes: int, options: ReadOptions) -> str:
    """Suggest the flag that would most likely tell apart the rows that share a time."""
    if rows.series is None:
        for name in sorted(rows.cells.columns, key=lambda name: name in rows.targets.columns):
            codes = labels(rows.cells[name]).codes[kept]
            few = len(pd.unique(codes)) <= len(codes) / 2
            if few and count_repeats(paired(key, codes)) < clashes / 10:
                if looks_dated(spell(rows.cells[name].iloc[0])):
                    return f"if {name!r} holds issue times, rename it available_at"
                remedy = f"for a long table, give --series-column {name!r}"
                time = f"{rows.written_time.name},{name}"
                of_day = day_columns(labels(rows.cells[name]).categories.tolist())
                if of_day and of_day.unit and ":" not in spell(rows.written_time.iloc[0]):
                    return f"give --time {time!r} if {name!r} numbers a day's periods; {remedy}"
                return remedy
    remedies = [
        "--timezone if the clock went back there" * (options.timezone == "UTC"),
        "a --timezone with daylight saving" * options.timezone.startswith("Etc/"),
        "--series-column if the table is long" * (rows.series is None),
        "--time with every column that makes up the time",
    ]
    return f"give {', or '.join(filter(None, remedies))}; or else remove one of the rows"
