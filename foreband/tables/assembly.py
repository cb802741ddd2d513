"""From parsed rows to a `Table`: one reading for each series and time, and nothing lost unsaid."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from foreband.schemas.step import HOUR
from foreband.tables.base.cells import Codes, Integers, Mask, Notes, fault, labels, listing, origin
from foreband.tables.base.keys import count_repeats, paired, ranks, repeats, stable_order
from foreband.tables.base.options import ReadOptions
from foreband.tables.table import Table
from foreband.tables.time.grid import Grid
from foreband.tables.time.zones import standard_time, to_index

_UNSAID = np.iinfo(np.int64).min
"""NaT as a number, which sorts before every time."""


@dataclass(frozen=True)
class Rows:
    """The parsed parts of a table, row for row."""

    written_time: pd.Series
    series: pd.Categorical | None
    """None in a wide table."""
    available_at: Integers | None
    """Nanoseconds since 1970, or NaT as a number. None if the table has no such column."""
    targets: pd.DataFrame
    covariates: pd.DataFrame
    cells: pd.DataFrame
    """The columns as written, among which a series column may have been overlooked."""


@dataclass(frozen=True)
class _Keyed:
    """Values under their keys, which are places among the distinct ones. Arrays are [rows]."""

    owner: Codes
    time: Codes
    revision: Codes
    values: np.ndarray
    """[rows, columns]"""

    def __getitem__(self, chosen: Mask) -> "_Keyed":
        if chosen.all():
            return self
        return _Keyed(*(part[chosen] for part in vars(self).values()))

    def key(self) -> Integers:
        key = paired(self.time, self.owner)
        return paired(ranks(key)[0], self.revision) if self.revision.any() else key


def assemble(rows: Rows, grid: Grid, options: ReadOptions, notes: Notes) -> Table:
    nothing: Codes = np.zeros(len(grid.time), dtype=np.int8)
    owner = nothing if rows.series is None else rows.series.codes
    kept = ~_phantoms(rows, owner, grid, notes)
    notes.append(("rows", str(len(kept))))
    time, distinct = ranks(grid.time)
    time = time.astype(np.min_scalar_type(-len(distinct)))
    times = to_index(distinct).as_unit("ns").asi8

    keyed = _Keyed(owner, time, nothing, rows.targets.to_numpy(float))
    merged = _one_row_each(rows, keyed, rows.targets.columns, kept & ~grid.filler, options, notes)
    absent, steps = _absent(merged, grid.number(distinct, options.timezone))
    readings = _readings(merged, _names(rows), times)

    revision, revisions = nothing, np.array([_UNSAID])
    if rows.available_at is not None:
        revision, revisions = ranks(rows.available_at)
    keyed = _Keyed(owner, time, revision, rows.covariates.to_numpy(float))
    merged = _one_row_each(rows, keyed, rows.covariates.columns, kept, options, [])
    covariates = _covariates(rows, merged, times, revisions)

    first, last = (f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in readings["time"].iloc[[0, -1]])
    notes.append(("span", f"{first} to {last}"))
    notes.append(("series", listing(readings["series"].unique())))
    if len(rows.covariates.columns):
        notes.append(("covariates", listing(rows.covariates.columns)))
    notes.append(("missing", f"{readings['value'].isna().sum()} of {len(readings)} values"))
    if absent:
        notes.append(("absent", f"{absent} of {steps} steps have no row"))
    return Table(readings, covariates, str(grid.step), grid.offset, notes)


def _absent(keyed: _Keyed, numbers: Integers) -> tuple[int, int]:
    """How many steps have no row, and how many there are, from each owner's first to its last.

    `numbers` [distinct times] says which step each time falls in.
    """
    if not len(keyed.time):
        return 0, 0
    owners = int(keyed.owner.max()) + 1
    first, last = (np.full(owners, end, keyed.time.dtype) for end in (len(numbers) - 1, -1))
    np.minimum.at(first, keyed.owner, keyed.time)
    np.maximum.at(last, keyed.owner, keyed.time)
    steps = int((numbers[last] - numbers[first] + 1)[last >= 0].sum())
    filled = len(keyed.time)
    if (np.diff(numbers) == 0).any():  # readings come faster than the step
        filled -= count_repeats(paired(ranks(numbers)[0][keyed.time], keyed.owner))
    return steps - filled, steps


def _names(rows: Rows) -> list[str]:
    """The series of each owner and target, as [owners, targets] flattened."""
    targets = [str(name) for name in rows.targets.columns]
    if rows.series is None:
        return targets
    owners = rows.series.categories.tolist()
    return [f"{owner}/{name}" for owner in owners for name in targets] if targets[1:] else owners


def _readings(keyed: _Keyed, names: list[str], times: Integers) -> pd.DataFrame:
    named = pd.Categorical(names)
    series = named.codes.reshape(-1, keyed.values.shape[1])[keyed.owner].ravel()
    time = np.repeat(keyed.time, keyed.values.shape[1])
    order = stable_order(paired(time, series))
    time, series, value = time[order], series[order], keyed.values.ravel()[order]
    del order  # the largest thing here that the table does not keep
    columns = {"series": _used(series, named.categories), "time": _utc(times[time]), "value": value}
    return pd.DataFrame(columns, copy=False)


def _covariates(rows: Rows, keyed: _Keyed, times: Integers, revisions: Integers) -> pd.DataFrame:
    """A row for each value that is there, and in a long table for each target too."""
    width = keyed.values.shape[1]
    copies = 1 if rows.series is None else rows.targets.shape[1]
    there = ~np.isnan(keyed.values)
    counts = there.sum(axis=1, dtype=np.min_scalar_type(width))
    time, revision, owner = (
        np.tile(np.repeat(key, counts), copies) for key in (keyed.time, keyed.revision, keyed.owner)
    )
    order = stable_order(paired(time, revision))
    time, revision, owner = time[order], revision[order], owner[order]
    if rows.series is None:
        series = pd.Series([None] * len(order), dtype=object)
    else:
        target: Integers | int = 0
        if copies > 1:
            target, order = np.divmod(order, max(len(order) // copies, 1))
        owners = pd.Categorical(_names(rows))
        series = _used(owners.codes.reshape(-1, copies)[owner, target], owners.categories)
    names = pd.Categorical(rows.covariates.columns.astype(str))
    name = _used(np.broadcast_to(names.codes, there.shape)[there][order], names.categories)
    value = keyed.values[there][order]
    del order
    columns = {"time": _utc(times[time]), "available_at": _utc(revisions[revision])}
    return pd.DataFrame({"series": series, **columns, "name": name, "value": value}, copy=False)


def _used(codes: Codes, names: pd.Index) -> pd.Categorical:
    """The names that `codes` stand for, with no category that does not occur."""
    occurs = np.zeros(len(names), dtype=bool)
    occurs[codes] = True
    return pd.Categorical.from_codes(codes, names).remove_categories(names[~occurs])


def _utc(nanoseconds: Integers) -> pd.Series:
    return pd.Series(pd.DatetimeIndex(nanoseconds, dtype="M8[ns, UTC]", copy=False), copy=False)


def _phantoms(rows: Rows, owner: Codes, grid: Grid, notes: Notes) -> Mask:
    """Rows in an hour that the clock skipped can go if they are empty, or copy an hour beside."""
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
    if (skipped & ~harmless).any() or skipped.all():
        wrong = skipped & (~harmless | skipped.all())
        zone = standard_time(grid.zone, int(grid.time[np.argmax(wrong)]))
        raise fault(
            rows.written_time,
            wrong,
            f"does not exist in {grid.zone}, where the clock skipped it; give "
            + "--label end if times end their intervals, or " * grid.may_be_ends
            + f"--timezone {zone}, if the table ignores daylight saving",
        )
    notes.append(
        ("dropped", f"{skipped.sum()} empty or copied rows in hours that the clock skipped")
    )
    return skipped


def _one_row_each(
    rows: Rows, keyed: _Keyed, names: pd.Index, kept: Mask, options: ReadOptions, notes: Notes
) -> _Keyed:
    """Merge rows with equal keys. They may repeat a value or leave it blank, but not differ."""
    keyed = keyed[kept]
    if not len(names):
        return keyed
    key = keyed.key()
    again, shared = repeats(key)
    if not again.any():
        return keyed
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
    if rows.series is None:
        for name in sorted(rows.cells.columns, key=lambda name: name in rows.targets.columns):
            codes = labels(rows.cells[name]).codes[kept]
            few = len(pd.unique(codes)) <= len(codes) / 2
            if few and count_repeats(paired(key, codes)) < clashes / 10:
                return f"for a long table, give --series-column {name!r}"
    remedies = [
        "--timezone if the clock went back there" * (options.timezone == "UTC"),
        "a --timezone with daylight saving" * options.timezone.startswith("Etc/"),
        "--series-column if the table is long" * (rows.series is None),
        "--time with every column that makes up the time",
    ]
    return f"give {', or '.join(filter(None, remedies))}; or else remove one of the rows"
