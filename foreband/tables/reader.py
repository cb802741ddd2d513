"""Read a file, a folder or a DataFrame into a `Table`, by running the reader's stages in order."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.assembly import Rows, assemble, assemble_covariates, series_names
from foreband.tables.base.cells import (
    WARNING,
    Notes,
    column_meant,
    compact,
    fault,
    find_column,
    labels,
    listing,
    release_memory,
    words,
)
from foreband.tables.base.covariate_sources import CovariateSource
from foreband.tables.base.keys import paired, ranks
from foreband.tables.base.options import ReadOptions, check_timezone
from foreband.tables.formats.frames import cells_of
from foreband.tables.formats.sources import open_file
from foreband.tables.layout.covariate_tables import check_spans, for_series, joined, with_columns
from foreband.tables.layout.detection import Found, find_table
from foreband.tables.layout.folders import NAME_COLUMNS, read_folder
from foreband.tables.layout.hour_columns import unfold_days
from foreband.tables.numbers import read_numbers
from foreband.tables.table import Table
from foreband.tables.time.combining import WrittenTimes, read_times
from foreband.tables.time.grid import Grid, lay_out, read_instants, to_utc
from foreband.tables.time.stamps import read_stamps
from foreband.tables.time.zones import to_index, zone_of_column

log = logging.getLogger(__name__)


def read_table(path: str | Path, options: ReadOptions) -> Table:
    """Read a text file, a workbook, a Parquet file or a folder of them.

    Raises DataError if the table cannot be read, or is ambiguous. Guesses that may be wrong are
    logged as warnings.
    """
    return _read(Path(path), options, [*map(CovariateSource.parse, options.covariates)])


def from_frame(
    frame: pd.DataFrame, options: ReadOptions, covariates: Sequence[CovariateSource] = ()
) -> Table:
    """Read a wide or long DataFrame whose time is a column or the index, as `read_table` would."""
    return _read(frame, options, [*map(CovariateSource.parse, options.covariates), *covariates])


class _Beside(NamedTuple):
    """A table of covariates, after reading."""

    source: CovariateSource
    rows: pd.DataFrame | None
    """Its values in the form of `Table.covariates`, or None if it has no column that is wanted."""
    names: list[str]
    """The covariates that it gives."""
    columns: list[str]
    notes: Notes


def _read(
    table: Path | pd.DataFrame, options: ReadOptions, sources: Sequence[CovariateSource]
) -> Table:
    """Read the table of readings, with the covariates in it and in other `sources`."""
    notes: Notes = []
    beside = [_read_covariates(source, options) for source in sources]
    loaded = _load(table, options, notes)
    rows, grid = _parse(loaded, _own_covariates(loaded.cells, options, beside), notes)
    chosen = {column_meant(loaded.cells, name) for name in options.targets}
    left_out = tuple(name for name in loaded.cells if chosen and name not in chosen)
    del loaded
    release_memory()
    read = replace(assemble(rows, grid, options, notes), left_out=left_out)
    read = _with_covariates(read, rows, beside, options) if beside else read
    for label, text in read.notes:
        if label == WARNING:
            log.warning("warning: %s", text)
    return read


def _read_covariates(source: CovariateSource, readings: ReadOptions) -> _Beside:
    """Read those covariates in the `readings`' options that `source` has."""
    notes: Notes = []
    with source.blamed():
        loaded = _load(source.table, options := source.options(readings), notes)
        options, columns = with_columns(loaded.cells, options, readings), [*loaded.cells.columns]
        if not (options.targets or readings.all_known):
            named = listing([*readings.known, *readings.past]) or "none"
            text = f"none of its columns is among the covariates ({named}); see --known and --past"
            return _Beside(source, None, [], columns, [(WARNING, text)])
        rows, grid = _parse(loaded, options, notes, has_readings=False)
        found = assemble_covariates(rows, grid, options, notes)
    return _Beside(source, found, [*rows.targets.columns], columns, notes)


def _own_covariates(
    cells: pd.DataFrame, options: ReadOptions, beside: Sequence[_Beside]
) -> ReadOptions:
    """Return `options` without the covariates that only the tables `beside` the readings have."""
    if not beside:
        return options
    supplied, own = {name for each in beside for name in each.names}, {}
    for flag, names in (("known", options.known), ("past", options.past)):
        own[flag] = tuple(name for name in names if column_meant(cells, name) in cells.columns)
        for name in (name for name in names if name not in {*supplied, *own[flag]}):
            others = "".join(f"; {each.source.name} has {listing(each.columns)}" for each in beside)
            raise DataError(
                f"--{flag} {name!r}: no such column; there are {listing(cells.columns)}{others}"
            )
    return replace(options, known=own["known"], past=own["past"])


def _with_covariates(
    table: Table, rows: Rows, beside: Sequence[_Beside], options: ReadOptions
) -> Table:
    """Add the covariates `beside` a table to it. `rows` are those that it was assembled from."""
    series, parts, notes = series_names(rows), [], table.notes
    owners = series
    if rows.series is not None:
        owners = rows.series.categories.repeat(rows.targets.shape[1]).tolist()
    for source, found, names, _, own_notes in beside:
        with source.blamed():
            if clash := [
                name for name in names if column_meant(rows.targets, name) in rows.targets
            ]:
                raise DataError(
                    f"its column {clash[0]!r} is a target too; choose others with --known or --past"
                )
            if found is not None:
                parts.append((source.name, for_series(found, owners, series, own_notes)))
        notes.append(("covariates from", source.name))
        notes += [
            (label, source.reworded(text)) if label == WARNING else (f"  {label}", text)
            for label, text in own_notes
        ]
    covariates = joined(table.covariates, parts, notes)
    check_spans(covariates, table.readings["time"], notes)
    taken = dict.fromkeys(name for each in beside for name in each.names if options.all_known)
    if taken:
        text = f"{listing(taken)} taken as known in advance; choose with --known and --past"
        notes.append((WARNING, text))
    return replace(table, covariates=covariates, taken_as_known=tuple(taken))


def parse_time(text: str, timezone: str = "UTC") -> pd.Timestamp:
    """Parse one time, such as a flag's value, and return it in UTC.

    A time with no zone is read in `timezone`. In an hour that a clock change repeats, it is the
    earlier instant. Raises DataError if it is ambiguous or does not exist.

    >>> parse_time("2026-03-01", "Europe/Paris")
    Timestamp('2026-02-28 23:00:00+0000', tz='UTC')
    """
    check_timezone(timezone)
    try:
        times = WrittenTimes(read_stamps(pd.Series([text]), None), [], [], ZoneInfo(timezone))
        placed = to_utc(times, np.zeros(1, dtype=np.int64), timezone)
    except DataError:
        raise DataError(f"{text!r} is not a clear time; write it like 2026-03-01T12:00") from None
    if placed.skipped[0] and times.stamps.clock[0]:
        raise DataError(f"{text!r} does not exist in {timezone}: the clock skipped it")
    return to_index(placed.time).tz_localize("UTC").as_unit("ns")[0]


def _load(table: Path | pd.DataFrame, options: ReadOptions, notes: Notes) -> Found:
    """Return the cells of a file, a folder or a DataFrame, with a row for each time."""
    if not isinstance(table, Path):
        found = Found(cells_of(table))
    else:
        if table.is_dir():
            found = read_folder(table, options, notes)
        else:
            content = open_file(table, options, notes)
            is_text = isinstance(content, list)
            found = find_table(content, options, notes) if is_text else Found(cells_of(content))
            del content
        release_memory()
        compact(found.cells)
    cells, daily = unfold_days(_name_apart(found.cells, options), options, notes)
    return replace(found, cells=cells, daily=daily)


def _parse(
    table: Found, options: ReadOptions, notes: Notes, has_readings: bool = True
) -> tuple[Rows, Grid]:
    """Parse the cells into each row's series and values, and the grid of their times.

    In a table of covariates, which `has_readings` denies, a row may have any time and no series.
    """
    cells, from_paths, daily = table.cells, table.from_paths, table.daily
    asked = {"--target": options.targets, "--known": options.known, "--past": options.past}
    found = {name: find_column(cells, name, flag) for flag in asked for name in asked[flag]}
    if len(set(found.values())) < sum(len(set(names)) for names in asked.values()):
        raise DataError("a column may be named only once among --target, --known and --past")
    named_by = options.series_column
    named_by = None if named_by is None else find_column(cells, named_by, "--series-column")
    series = None if named_by is None else _series(cells[named_by], has_readings, notes)
    revision = next((name for name in cells.columns if words(name) == "available at"), None)
    if options.available_at is not None:
        revision = find_column(cells, options.available_at, "--available-at")
    cells_left = cells.drop(columns={named_by, revision} - {None})

    groups = owners = np.zeros(len(cells), dtype=np.int8) if series is None else series.codes
    if revision is not None:
        groups = ranks(paired(owners, labels(cells[revision]).codes))[0]
    # A file named 2026-03 must not pass for the time, unless the user says so.
    path_names = [
        n for n in from_paths if n in NAME_COLUMNS and n not in (options.time or "").split(",")
    ]
    candidates = cells_left.drop(columns=[*found.values(), *path_names, *daily], errors="ignore")
    times = read_times(candidates, groups, options, table.zone, notes)
    release_memory()
    notes.append(("time columns", listing(times.columns)))
    if times.stamps.date_order:
        notes.append(("date order", times.stamps.date_order))
    notes.append(
        ("time zone", str(times.zone) if (times.stamps.zone == "").any() else "as written")
    )

    others = cells_left.drop(columns=[*times.columns, *times.spare])
    unasked = [n for n in (*from_paths, *daily) if n in others and n not in found.values()]
    values = read_numbers(others.drop(columns=unasked), list(found.values()), options, notes)
    release_memory()
    values = values.rename(columns={column: name for name, column in found.items()})
    covariates = list(dict.fromkeys(options.known + options.past))
    targets = values.drop(columns=covariates)
    if targets.columns.empty:
        left = "besides the covariates " * bool(covariates)
        raise DataError(f"no column of numbers {left}among {listing(cells.columns)}; see --target")

    filled = targets.notna().any(axis=1).to_numpy()
    grid = lay_out(times, groups, owners, filled, options, notes, any_times=not has_readings)
    available_at = None
    if revision is not None:
        order = options.date_order or times.stamps.date_order
        zone: tzinfo = ZoneInfo(options.timezone)
        if not has_readings:
            zone = zone_of_column(revision, options.timezone) or times.zone
            notes.append(("issue times", repr(revision)))
        # In a repeated hour it is the later instant, so that nothing is known too soon.
        known = read_instants(cells[revision], order, zone, options.timezone, later=True)
        available_at = known.astype("datetime64[ns]").view(np.int64)
    if not has_readings:  # a second column of times may be what tells the rows apart
        others = cells_left.drop(columns=times.columns)
    rows = Rows(times.stamps.cells, series, available_at, targets, values[covariates], others)
    return rows, grid


def _name_apart(cells: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Number the columns that share a name. Raises DataError if the user asked for that name."""
    counts, asked = Counter(cells.columns), (*options.targets, *options.known, *options.past)
    seen: Counter[str] = Counter()
    names = []
    for name in cells.columns:
        if counts[name] > 1 and name in asked:
            raise DataError(f"{counts[name]} columns are called {name!r}; ask for '{name} (1)'")
        seen[name] += 1
        names.append(f"{name} ({seen[name]})" if counts[name] > 1 else name)
    if len(set(names)) < len(names):
        raise DataError(f"some columns share a name: {listing(names)}; rename them")
    return cells.set_axis(names, axis=1)


def _series(cells: pd.Series, is_required: bool, notes: Notes) -> pd.Categorical:
    """Return each row's series, and warn of names that may be one series spelt in two ways."""
    series = labels(cells)
    if is_required and (unnamed := series == "").any():
        written = pd.Series(series, cells.index, name=cells.name)
        raise fault(written, unnamed, "names no series; fill it in, or see --series-column")
    spellings = series.categories.str.normalize("NFKC").str.casefold().str.split().str.join(" ")
    if len(alike := series.categories[spellings.duplicated(keep=False)]):
        text = f"the series {listing(alike, 4)} look alike; if they are one, spell it in one way"
        notes.append((WARNING, text))
    return series
