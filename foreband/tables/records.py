"""Turn a table into the Kafka records that a producer would send."""

import math
from collections.abc import Iterator, Sequence

import msgspec
import pandas as pd

from foreband.schemas.messages import DEFAULT_GROUP
from foreband.tables.table import Table

Record = tuple[str, bytes, bytes]
"""A record's topic (`readings` or `covariates`), key and value."""

_PART_ROWS = 2**16


def covariate_records(table: Table, groups: Sequence[str] = (DEFAULT_GROUP,)) -> Iterator[Record]:
    """Yield a record for each series, time and revision of the covariates, in time order.

    Covariates that the table gives for all series are sent once to each of `groups`.
    """
    for rows in _parts(table.covariates):
        yield from _gathered(rows, groups)


def _gathered(rows: pd.DataFrame, groups: Sequence[str]) -> Iterator[Record]:
    gathered: dict[tuple[str | None, str, str | None], dict[str, float]] = {}
    for series, time, available_at, name, value in zip(
        rows["series"],
        _iso(rows["time"]),
        _iso(rows["available_at"]),
        rows["name"],
        rows["value"],
        strict=True,
    ):
        owner = series if isinstance(series, str) else None
        gathered.setdefault((owner, time, None if available_at == "NaT" else available_at), {})[
            name
        ] = value
    for (owner, time, known_at), values in gathered.items():
        body = {"time": time, "covariates": values} | (
            {"available_at": known_at} if known_at else {}
        )
        for field, name in [("series", owner)] if owner else [("group", group) for group in groups]:
            yield "covariates", name.encode(), msgspec.json.encode({field: name} | body)


def reading_records(table: Table) -> Iterator[Record]:
    """Yield a record for each reading, in time order, with null for a missing value."""
    for rows in _parts(table.readings):
        columns = rows["series"].tolist(), _iso(rows["time"]), rows["value"].tolist()
        for series, time, value in zip(*columns, strict=True):
            body = {"series": series, "time": time, "value": None if math.isnan(value) else value}
            yield "readings", series.encode(), msgspec.json.encode(body)


def _parts(rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield the rows in slices that keep each time's rows together.

    Python objects for all of a large table's rows at once would not fit in memory.
    """
    times, start = rows["time"].array, 0
    while start < len(rows):
        stop = min(start + _PART_ROWS, len(rows))
        stop += int(times[stop:].searchsorted(times[stop - 1], side="right"))
        yield rows.iloc[start:stop]
        start = stop


def _iso(times: pd.Series) -> list[str]:
    codes, distinct = pd.factorize(times, use_na_sentinel=False)
    written = distinct.tz_convert(None).to_numpy("datetime64[ms]").astype(str).tolist()
    texts = [text if text == "NaT" else text.removesuffix(".000") + "Z" for text in written]
    return [texts[code] for code in codes.tolist()]
