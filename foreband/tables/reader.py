"""Read a file, a folder or a DataFrame into a `Table`, by running the reader's stages in order."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.assembly import Rows, assemble
from foreband.tables.base.cells import (
    WARNING,
    Integers,
    Notes,
    compact,
    fault,
    find_column,
    labels,
    listing,
    release_memory,
    words,
)
from foreband.tables.base.keys import paired, ranks
from foreband.tables.base.options import ReadOptions, check_timezone
from foreband.tables.formats.frames import cells_of
from foreband.tables.formats.sources import open_file
from foreband.tables.layout.detection import Found, find_table
from foreband.tables.layout.folders import NAME_COLUMNS, read_folder
from foreband.tables.layout.hour_columns import unfold_days
from foreband.tables.numbers import read_numbers
from foreband.tables.table import Table
from foreband.tables.time.combining import WrittenTimes, read_times
from foreband.tables.time.grid import Grid, lay_out, to_utc
from foreband.tables.time.stamps import read_stamps
from foreband.tables.time.zones import candidate_instants, to_index

log = logging.getLogger(__name__)


def read_table(path: str | Path, options: ReadOptions) -> Table:
    """Read a text file, a workbook, a Parquet file or a folder of them.

    Raises DataError if the table cannot be read, or is ambiguous. Guesses that may be wrong are
    logged as warnings.
    """
    notes: Notes = []
    parsed = _parse(*_load(Path(path), options, notes), options, notes)
    release_memory()
    return _warned(assemble(*parsed, options, notes))


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    """Read a wide or long DataFrame whose time is a column or the index, as `read_table` would."""
    notes: Notes = []
    return _warned(assemble(*_parse(Found(cells_of(frame)), [], options, notes), options, notes))


def _warned(table: Table) -> Table:
    """Log the table's warnings, and return it."""
    for label, text in table.notes:
        if label == WARNING:
            log.warning("warning: %s", text)
    return table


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


def _load(path: Path, options: ReadOptions, notes: Notes) -> tuple[Found, list[str]]:
    """Return the cells, and the names of the columns that were made from the files' paths."""
    from_paths: list[str] = []
    if path.is_dir():
        found, from_paths = read_folder(path, options, notes)
    else:
        content = open_file(path, options, notes)
        is_text = isinstance(content, list)
        found = find_table(content, options, notes) if is_text else Found(cells_of(content))
        del content
    release_memory()
    compact(found.cells)
    return found, from_paths


def _parse(
    table: Found, from_paths: Sequence[str], options: ReadOptions, notes: Notes
) -> tuple[Rows, Grid]:
    """Parse the cells into each row's series and values, and the grid of their times."""
    cells, daily = unfold_days(_name_apart(table.cells, options), notes)
    asked = {"--target": options.targets, "--known": options.known, "--past": options.past}
    found = {name: find_column(cells, name, flag) for flag in asked for name in asked[flag]}
    if len(set(found.values())) < sum(len(set(names)) for names in asked.values()):
        raise DataError("a column may be named only once among --target, --known and --past")
    named_by = options.series_column
    named_by = None if named_by is None else find_column(cells, named_by, "--series-column")
    series = None if named_by is None else _series(cells[named_by])
    revision = next((name for name in cells.columns if words(name) == "available at"), None)
    cells_left = cells.drop(columns={named_by, revision} - {None})

    groups = owners = np.zeros(len(cells), dtype=np.int8) if series is None else series.codes
    if revision is not None:
        groups = ranks(paired(owners, labels(cells[revision]).codes))[0]
    # A file named 2026-03 must not pass for the time, unless the user says so.
    path_names = [
        n for n in from_paths if n in NAME_COLUMNS and n not in (options.time or "").split(",")
    ]
    candidates = cells_left.drop(columns=list(found.values())).drop(
        columns=path_names, errors="ignore"
    )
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

    grid = lay_out(times, groups, owners, targets.notna().any(axis=1).to_numpy(), options, notes)
    available_at = None
    if revision is not None:
        order = options.date_order or times.stamps.date_order
        available_at = _available_at(cells[revision], order, options.timezone)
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


def _series(cells: pd.Series) -> pd.Categorical:
    series = labels(cells)
    if (unnamed := series == "").any():
        written = pd.Series(series, cells.index, name=cells.name)
        raise fault(written, unnamed, "names no series; fill it in, or see --series-column")
    return series


def _available_at(column: pd.Series, date_order: str | None, timezone: str) -> Integers:
    """Parse the `available_at` column into nanoseconds since 1970, with NaT for an empty cell.

    A time in a repeated hour is taken as the later instant, so that nothing is known too soon.
    """
    filled = labels(column) != ""
    available_at = np.full(len(column), np.datetime64("NaT"), dtype="datetime64[ns]")
    if filled.any():
        stamps, zone = read_stamps(column[filled], date_order), ZoneInfo(timezone)
        placed = to_utc(WrittenTimes(stamps, [], [], zone), np.zeros_like(stamps.day), timezone)
        later = candidate_instants(stamps.day + stamps.clock, zone)[1]
        available_at[filled] = np.where(placed.repeated, later, placed.time).astype(
            "datetime64[ms]"
        )
    return available_at.view(np.int64)
