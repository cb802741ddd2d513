"""Read forecasts that Foreband wrote: the tables of `--out`, and messages as JSON lines.

They come a part at a time, since a month of a fleet's forecasts need not fit in memory. A part has
a row for each forecast and target, with these columns. Times are milliseconds since 1970.

series, issued_at, target_time  These are as in the files.
gate        The gate of a schedule, or `NEVER` for a rolling forecast.
step        The rough length of a step in milliseconds, or NaN if the source does not show it.
revision    True for a revision.
late        True for a schedule that was made well after its gate.
reconciled  True for a forecast that was reconciled.
model       The model's name in a backtest of several models, and otherwise empty.
q0.05, ...  The quantile at each level.
"""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import IO, Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pandas as pd
import pyarrow.parquet

from foreband.arrays import NEVER, Integers
from foreband.schemas.errors import DataError
from foreband.schemas.messages import Interval
from foreband.schemas.unicode import unicode_encoding
from foreband.tables.alerts import json_lines
from foreband.tables.base.cells import labels, listing, spread
from foreband.tables.formats.sources import NO_DATA, read_content, reading
from foreband.tables.output.files import as_text
from foreband.tables.time.grid import read_instants

MEDIAN = "q0.5"
_PART_ROWS = 2**17
_PACKED = b"PK\x03\x04", b"\x1f\x8b", b"BZh", b"\xfd7zXZ"
_KEYS = "series", "issued_at", "target_time"
_LEVEL = re.compile(
    r"(?:(?P<stem>.*?)[ _./-]+)??(?:(?P<median>median)"
    r"|(?:q|p|quantile|percentile|(?=[\d.]+ ?%))[ _-]?(?P<level>\d*\.?\d+) ?%?"
    r"|(?:(?P<lower>lower|low|lo)|upper|high|hi)(?:[ _-]?bound)?[ _-]?(?P<coverage>\d*\.?\d+)?%?)",
    re.IGNORECASE,
)


class NotPublishedError(DataError):
    """The source is no table of forecasts in Foreband's own layout."""


class _Message(msgspec.Struct):
    """The fields of any kind of forecast that scoring needs."""

    series: str
    issued_at: datetime
    target_times: list[datetime]
    median: list[float]
    intervals: list[Interval] = []
    gate: datetime | None = None
    revision: int = 0
    late: bool = False
    level: int | None = None


def split_level(column: str, coverage: float | None = None) -> tuple[str, float | None]:
    """Return a column's name without the quantile level that ends it, and that level if any.

    A bound that names no coverage has the given `coverage`, or else the level NaN.

    >>> [split_level(name) for name in ("q0.025", "P90", "north_lo-80", "load", "upper")]
    [('', 0.025), ('', 0.9), ('north', 0.1), ('load', None), ('', nan)]
    """

    def share(text: str) -> float:
        if text.isdigit() and len(text) == 3:  # as in q025 and q975
            return int(text) / 1000
        return float(text) / (1 if float(text) < 1 and "%" not in column else 100)

    if not (found := _LEVEL.fullmatch(column.strip())):
        return column, None
    if found["median"] or found["level"]:
        level = share(found["level"] or "0.5")
    else:
        inside = share(found["coverage"]) if found["coverage"] else coverage or np.nan
        level = (1 - inside) / 2 if found["lower"] else (1 + inside) / 2
    return (column, None) if level <= 0 or level >= 1 else (found["stem"] or "", round(level, 9))


def read_published(
    source: Path | pd.DataFrame, timezone: str, skipped: Counter[str], is_strict: bool = False
) -> Iterator[pd.DataFrame]:
    """Yield the parts of a file, a folder or a DataFrame. Times with no zone are in `timezone`.

    Lines that cannot be read are counted in `skipped`, by their file. Raises NotPublishedError for
    a table with other columns and, if `is_strict`, for one that another program may have written.
    """
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        for first in range(0, len(frame), _PART_ROWS):
            yield _part(frame[first : first + _PART_ROWS], "the frame", timezone, is_strict)
        return
    paths = [source]
    if source.is_dir():
        below = (path.relative_to(source) for path in sorted(source.rglob("*")) if path.is_file())
        paths = [source / path for path in below if not any(map(NO_DATA.fullmatch, path.parts))]
    for path in paths:
        with reading(path):
            for frame in _frames(path, skipped):
                yield _part(frame, str(path), timezone, is_strict)


def _frames(path: Path, skipped: Counter[str]) -> Iterator[pd.DataFrame]:
    """Yield the rows of one file, whose format is told by its content."""
    with path.open("rb") if path.is_file() else io.BytesIO(read_content(path)) as opened:
        file: IO[bytes] = opened
        if file.read(8).startswith(_PACKED) and path.is_file():
            file = io.BytesIO(read_content(path))
        file.seek(0)
        start = file.read(2**16)
        file.seek(0)
        # A series may be called 007 or NA.
        cells: dict[str, Any] = {"dtype": {"series": str, "model": str}, "na_values": [""]}
        try:
            if start.startswith(b"PAR1"):
                batches = pyarrow.parquet.ParquetFile(file).iter_batches(_PART_ROWS)
                yield from (batch.to_pandas() for batch in batches)
            elif start.startswith(_PACKED[0]):
                yield from pd.read_excel(file, None, keep_default_na=False, **cells).values()
            elif json_lines(start):
                with io.TextIOWrapper(file, unicode_encoding(start), "replace") as lines:
                    yield from _message_frames(lines, str(path), skipped)
            elif start.strip():
                with pd.read_csv(file, chunksize=_PART_ROWS, keep_default_na=False, **cells) as csv:
                    yield from map(_with_plain_names, csv)
        except (ValueError, KeyError) as error:
            cause = " ".join(str(error).split())
            raise NotPublishedError(f"cannot read forecasts from {path}: {cause}") from None


def _with_plain_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Take out the apostrophes that keep a spreadsheet from running a series' name."""
    if "series" not in frame:
        return frame
    codes, names = pd.factorize(frame["series"].fillna(""))
    bare = (re.sub(r"(?<![^;\t\n])'", "", name) for name in names)
    plain = [new if as_text(new) == old else old for new, old in zip(bare, names, strict=True)]
    return frame.assign(series=spread(plain, codes))


def _message_frames(lines: Iterable[str], name: str, skipped: Counter[str]) -> Iterator[Any]:
    """Yield the forecasts among JSON lines as tables. Other messages are passed over."""
    decoder, size = msgspec.json.Decoder(_Message), 0
    held: dict[tuple[float, ...], list[_Message]] = {}
    for line in lines:
        # Appending to a truncated file puts a whole message on the same line as the fragment.
        fragment, start, rest = line.rpartition('{"schema_version"')
        skipped[name] += "{" in fragment
        try:
            message = decoder.decode(start + rest)
        except msgspec.DecodeError:
            skipped[name] += '"target_times"' in rest or (bool(start) and rest.strip()[-1:] != "}")
            continue
        bounds = [each for one in message.intervals for each in (one.lower, one.upper)]
        if {len(each) for each in (message.median, *bounds)} != {len(message.target_times)}:
            skipped[name] += 1
            continue
        held.setdefault(tuple(each.coverage for each in message.intervals), []).append(message)
        if (size := size + len(message.median)) >= _PART_ROWS:
            yield from map(_message_frame, held.values())
            held, size = {}, 0
    yield from map(_message_frame, held.values())


def _message_frame(messages: list[_Message]) -> pd.DataFrame:
    """Return a row for each target of some messages that have the same coverages."""

    def step(times: list[datetime]) -> float:
        return 1000 * (times[1] - times[0]).total_seconds() if times[1:] else np.nan

    def joined(lists: Iterable[list[Any]]) -> list[Any]:
        return list(chain.from_iterable(lists))

    fields = "series", "issued_at", "gate", "revision", "late", "level"
    frame = pd.DataFrame({name: [getattr(each, name) for each in messages] for name in fields})
    frame["step_ms"] = [step(each.target_times) for each in messages]
    for name in ("issued_at", "gate"):
        frame[name] = pd.to_datetime(frame[name], utc=True)
    frame = frame.loc[frame.index.repeat([len(each.median) for each in messages])]
    columns = {
        "target_time": pd.to_datetime(joined(each.target_times for each in messages), utc=True),
        "median": joined(each.median for each in messages),
    }
    for at, interval in enumerate(messages[0].intervals):
        for side in ("lower", "upper"):
            bounds = joined(getattr(each.intervals[at], side) for each in messages)
            columns[f"{side} {interval.coverage}"] = bounds
    return frame.reset_index(drop=True).assign(**columns)


def _part(frame: pd.DataFrame, name: str, timezone: str, is_strict: bool) -> pd.DataFrame:
    """Bring a table to the columns of a part."""
    split = {column: split_level(str(column)) for column in frame.columns}
    levels = {c: level for c, (stem, level) in split.items() if not stem and (level or 0) > 0}
    is_from_out = {"horizon", "actual"} <= set(frame.columns)
    is_ours = is_from_out or "gate" in frame or not is_strict
    if not (set(_KEYS) <= set(frame.columns) and 0.5 in levels.values() and is_ours):
        raise NotPublishedError(
            f"{name} needs the columns series, issued_at, target_time and q0.5, as `forecast "
            f"--out` writes them, or JSON lines; it has {listing(frame.columns, 8)}"
        )

    def numbers(column: str) -> Any:
        if column not in frame:
            return np.full(len(frame), np.nan)
        try:
            return pd.to_numeric(frame[column]).to_numpy(float, na_value=np.nan)
        except (ValueError, TypeError) as error:
            raise DataError(f"{name}, column {column!r}: {error}") from None

    times = {key: _times(frame[key], name, timezone) for key in _KEYS[1:]}
    if blank := [key for key, each in times.items() if (each == NEVER).any()]:
        raise DataError(f"{name}, column {blank[0]!r}: a time is missing")
    ahead = times["target_time"] - times["issued_at"]
    step = ahead / numbers("horizon").clip(1) if is_from_out else numbers("step_ms")
    columns = {
        "series": labels(frame["series"]),
        **times,
        "gate": _times(frame["gate"], name, timezone) if "gate" in frame else NEVER,
        "step": step.astype(np.float32),
        "revision": numbers("revision") > 0,
        "late": numbers("late") > 0,
        "reconciled": numbers("level") >= 0,
        "model": labels(frame["model"]) if is_from_out and "model" in frame else "",
    }
    return pd.DataFrame(columns | {f"q{level:g}": numbers(c) for c, level in levels.items()})


def _times(cells: pd.Series, name: str, timezone: str) -> Integers:
    """Return a column of times in milliseconds since 1970, with `NEVER` for a blank."""
    codes, distinct = pd.factorize(cells)
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        instants = distinct.tz_convert(None).to_numpy("datetime64[ms]")
    else:
        rows = cells.index[~cells.duplicated() & cells.notna()]
        written = pd.Series(distinct, pd.Index(rows, name="row"), name=cells.name)
        try:
            instants = read_instants(written, None, ZoneInfo(timezone), timezone)
        except DataError as error:
            raise DataError(f"{name}, {error}") from None
    known = np.where(np.isnat(instants), NEVER, instants.astype(np.int64))
    return np.asarray(np.append(known, NEVER)[codes])
