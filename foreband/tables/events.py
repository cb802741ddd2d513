"""Read a table of operators' events, from a file, a DataFrame or a list of dicts."""

import csv
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError, RecordError
from foreband.schemas.events import ENDINGS, KINDS, Events, read_event
from foreband.schemas.messages import Event, to_datetime
from foreband.tables.base.cells import Notes, as_text, listing, origin, spell, words
from foreband.tables.base.options import ReadOptions, check_timezone
from foreband.tables.formats.frames import cells_of
from foreband.tables.formats.sheets import Sheet
from foreband.tables.formats.sources import open_file
from foreband.tables.formats.splitting import DELIMITERS
from foreband.tables.numbers import read_numbers
from foreband.tables.table import known_at
from foreband.tables.time.combining import WrittenTimes
from foreband.tables.time.grid import to_utc
from foreband.tables.time.stamps import read_stamps
from foreband.tables.time.zones import candidate_instants

log = logging.getLogger(__name__)

EventSource: TypeAlias = str | Path | pd.DataFrame | Sequence[Mapping[str, Any]]

_FIELDS = {
    "series": ("series id", "series name", "unique id", "meter", "feeder"),
    "kind": ("type", "event"),
    "from": ("start", "begin"),
    "to": ("end", "until"),
    "value": ("max", "limit", "cap", "size"),
    "other": ("target", "new name", "source", "carries", "like"),
    "note": ("notes", "comment", "description"),
    "available_at": ("available at", "known at"),
}
"""The other spellings of each column, as `words` gives them."""
_FIELD_OF = {name: field for field, names in _FIELDS.items() for name in (field, *names)}
_LIMITS = ("curtailment", "curtail", "curtailed", "limit", "cap")
_KIND_OF: dict[str, str] = {
    **{kind: kind for kind in KINDS if kind != "withdraw"},
    **dict.fromkeys(_LIMITS, "outage"),
    **dict.fromkeys(("exclusion", "excluded"), "exclude"),
    **dict.fromkeys(("retirement", "retired"), "retire"),
    "renamed": "rename",
}


class EventRow(NamedTuple):
    """An event, with its place in the source, such as "events.csv, line 7"."""

    place: str
    event: Event


def read_events(source: EventSource, timezone: str | Callable[[str], str] = "UTC") -> list[Event]:
    """Return the events of a table, in an order in which `Events` accepts them all.

    A time with no zone is in `timezone`, which may be a function of the series' name. Raises
    DataError, with the file and the line, for an event that is wrong or clashes with another.
    Whether the series exist is not checked.

    >>> read_events([{"Series": "a", "Kind": "Retire", "Start": "2026-03-02"}], "CET")[0].start.hour
    23
    """
    zone_of = timezone if callable(timezone) else lambda series: timezone
    return without_clashes(read_rows(source, zone_of))


def read_rows(
    source: EventSource, zone_of: Callable[[str], str], date_order: str | None = None
) -> list[EventRow]:
    """Return the events of a table, each checked by itself. `zone_of` gives a series' time zone."""
    name, notes = str(source) if isinstance(source, str | Path) else "events", Notes()
    try:
        cells = _cells(source, notes)
        fields = _fields(cells, name, zone_of, date_order, notes) if len(cells) else []
    except DataError as error:
        # Not every command has the flags that would settle a doubt, nor do they apply here.
        cause = re.sub(r"(give|try|see) --date-order.*", "write it like 2026-03-01", str(error))
        cause = re.sub(r"(give|see) --(decimal|missing|target).*", "write a plain number", cause)
        raise DataError(cause if name in cause.partition(":")[0] else f"{name}, {cause}") from None
    rows = []
    for at, given in enumerate(fields):
        with blamed(place := f"{name}, {origin(cells.index, at)}"):
            if (kind := words(given["kind"])) not in _KIND_OF:
                kinds = ", ".join(dict.fromkeys(_KIND_OF.values()))
                raise DataError(f"there is no kind {given['kind'][:60]!r}; use one of {kinds}")
            if kind in _LIMITS and given.get("value") is None:
                raise DataError(f"a {kind} needs a value; for none at all, write outage")
            note = " ".join(given.get("note", "").split())
            rows.append(EventRow(place, read_event(given | {"kind": _KIND_OF[kind], "note": note})))
    return rows


def without_clashes(rows: Iterable[EventRow]) -> list[Event]:
    """Return the distinct events in the order in which they are known, or raise for a clash.

    The order of the rows has no effect: an open period comes before the row that closes it, and
    an ending without a time after all else.
    """

    def turn(row: EventRow) -> tuple[int, bool, bool]:
        event = row.event
        return known_at(event), event.kind in ENDINGS and not event.start, bool(event.end)

    standing, taken = Events(), dict[str, EventRow]()
    for row in sorted(rows, key=turn):
        if taken.setdefault(row.event.id, row) is row:
            try:
                standing.add(row.event)
            except RecordError as error:
                cause = str(error).removeprefix(f"{error.field}: ")
                cause = re.sub(r"(?<=\()id (\w+)(?=\)$)", lambda own: taken[own[1]].place, cause)
                raise DataError(f"{row.place}: {cause}") from None
    return [row.event for row in taken.values()]


@contextmanager
def blamed(place: str) -> Iterator[None]:
    """Turn a refusal in the block into a DataError that begins with an event's `place`."""
    try:
        yield
    except (DataError, RecordError) as error:
        raise DataError(f"{place}: {error}") from None


def _cells(source: EventSource, notes: Notes) -> pd.DataFrame:
    """Return the rows that are not blank, indexed by their lines."""
    found: Any = source
    if isinstance(source, str | Path):
        found = open_file(Path(source), ReadOptions(), notes, _delimiter)
        if isinstance(found, list):
            return _below_header(found)
    elif isinstance(source, list | tuple) and all(isinstance(each, Mapping) for each in source):
        found = pd.DataFrame(list(source), dtype=object)
    if not isinstance(found, pd.DataFrame):
        raise DataError("events takes a path, a DataFrame or a list of dicts")
    return found if found.empty else cells_of(found).dropna(how="all")


def _is_header(row: Iterable[object]) -> bool:
    return {"series", "kind"} <= {_FIELD_OF.get(words(cell)) for cell in row}


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that makes a header of some line, since the rows may have no figures."""
    splits = ((d, next(csv.reader([line], delimiter=d))) for line in lines for d in DELIMITERS)
    return next((delimiter for delimiter, row in splits if _is_header(row)), ",")


def _below_header(sheets: list[Sheet]) -> pd.DataFrame:
    """Return the table of the first sheet that has a header of events."""
    for sheet in sheets:
        rows = ((line, row) for line, row in sheet.rows() if "".join(map(spell, row)).strip())
        if header := next((row for _, row in rows if _is_header(row)), None):
            body, width = dict(rows), len(header)
            index = pd.Index(list(body), name="line" if sheet.delimiter else "row")
            for at, row in enumerate(body.values()):
                if sheet.delimiter and "".join(map(spell, row[width:])).strip():
                    cause = "it has more cells than the header; put quotes around the note"
                    raise DataError(f"{origin(index, at)}: {cause}")
            cells = [[*row, *[""] * width][:width] for row in body.values()]
            return pd.DataFrame(cells, index, [*map(spell, header)], dtype=object)
    raise DataError("header: it needs the columns series and kind")


def _fields(
    cells: pd.DataFrame, name: str, zone_of: Callable[[str], str], order: str | None, notes: Notes
) -> list[dict[str, Any]]:
    """Return each row's fields as `read_event` takes them."""
    if not _is_header(cells):
        raise DataError(f"header: it needs series and kind, and has {listing(cells.columns)}")
    if unknown := [each for each in cells if words(each) not in (*_FIELD_OF, "")]:
        text = "warning: %s: the columns %s are left out; an event has %s"
        log.warning(text, name, listing(unknown), ", ".join(_FIELDS))
    columns: dict[str, pd.Series] = {}
    for heading, column in cells.items():
        if field := _FIELD_OF.get(words(heading)):
            # Each kind may have a column of its own, such as `new_name` beside `carries`.
            earlier = columns.setdefault(field, column.astype(object).rename(field))
            ours, theirs = as_text(column), as_text(earlier)
            if (differs := ((ours != "") & (theirs != "") & (ours != theirs)).to_numpy(bool)).any():
                place = origin(cells.index, int(differs.argmax()))
                raise DataError(f"{place}: two columns give its {field}, and they differ")
            columns[field] = earlier.mask((theirs == "").to_numpy(bool), column.astype(object))
    texts = pd.DataFrame({field: as_text(column) for field, column in columns.items()})
    fields: dict[Any, Any] = texts.to_dict("index")
    if "value" in texts and (filled := (texts["value"] != "").to_numpy(bool)).any():
        numbers = columns["value"][filled].infer_objects().to_frame()
        read = read_numbers(numbers, ["value"], ReadOptions(targets=("value",)), notes)
        for line, value in read["value"].items():
            if np.isnan(value):  # or a limit would silently become a whole outage
                place = origin(cells.index, cells.index.get_loc(line))
                raise DataError(f"{place}: value: {fields[line]['value']!r} is no number")
            fields[line]["value"] = value
    for line, field, time in _times(texts, name, zone_of, order):
        fields[line][field] = to_datetime(time).isoformat()
    return [{k: v for k, v in own.items() if v != "" or k == "kind"} for own in fields.values()]


def _times(
    texts: pd.DataFrame, name: str, zone_of: Callable[[str], str], order: str | None
) -> Iterator[tuple[int, str, int]]:
    """Yield the line, the field and the milliseconds since 1970 of each time.

    All columns are parsed as one, so that they agree on the order of day and month. In a repeated
    hour, only `from` is the earlier instant.
    """
    written = texts.filter(["from", "to", "available_at"]).melt(ignore_index=False, value_name="at")
    if not len(written := written[written["at"] != ""]):
        return
    cells, fields = (
        written["at"].rename(" or ".join(written["variable"].unique())),
        written["variable"],
    )
    stamps = read_stamps(cells, order)
    if (is_date := (fields == "to") & (stamps.clock == 0) & ~cells.str.contains(":")).any():
        text = "warning: %s: the period ends as %s begins; add 24:00 to include that day, or 00:00"
        at = int(is_date.argmax())
        log.warning(text, f"{name}, {origin(cells.index, at)}", cells.iloc[at])
    zones = texts["series"].map(zone_of).loc[cells.index].to_numpy()
    for timezone in dict.fromkeys(zones):
        check_timezone(timezone)
        own, zone = zones == timezone, ZoneInfo(timezone)
        day, clock = stamps.day[own], stamps.clock[own]
        part = replace(stamps, cells=cells[own], day=day, clock=clock, zone=stamps.zone[own])
        placed = to_utc(WrittenTimes(part, [], [], zone), np.arange(len(day)), timezone)
        is_later = placed.repeated & (fields[own] != "from").to_numpy(bool)
        times = np.where(is_later, candidate_instants(day + clock, zone)[1], placed.time)
        yield from zip(cells.index[own], fields[own], times.tolist(), strict=True)
