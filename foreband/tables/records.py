"""Turn a table into the Kafka records that a producer would send."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgspec
import pandas as pd

from foreband.schemas.messages import DEFAULT_GROUP
from foreband.tables.output.files import utc_text
from foreband.tables.table import Table

Record = tuple[str, bytes, bytes]
"""A record's topic (`readings` or `covariates`), key and value."""

_PART_ROWS = 2**16


def covariate_records(table: Table, groups: Sequence[str] = (DEFAULT_GROUP,)) -> Iterator[Record]:
    """Yield a record for each series, time and revision of the covariates, in time order.

    Covariates that the table gives for all series are sent once to each of `groups`.
    """
    for rows in _parts(table.covariates):
        gathered: dict[tuple[str | None, str, str | None], dict[str, float]] = defaultdict(dict)
        owners = (series if isinstance(series, str) else None for series in rows["series"])
        keys = zip(owners, utc_text(rows["time"]), utc_text(rows["available_at"]), strict=True)
        for key, name, value in zip(keys, rows["name"], rows["value"], strict=True):
            gathered[key][name] = value
        for (owner, time, known), values in gathered.items():
            body = {"time": time, "covariates": values} | ({"available_at": known} if known else {})
            field, names = ("series", [owner]) if owner else ("group", groups)
            for name in names:
                yield "covariates", name.encode(), msgspec.json.encode({field: name} | body)


def reading_records(table: Table) -> Iterator[Record]:
    """Yield a record for each reading, in time order, with null for a missing value."""
    for rows in _parts(table.readings):
        columns = rows["series"].tolist(), utc_text(rows["time"]).tolist(), rows["value"].tolist()
        for series, time, value in zip(*columns, strict=True):
            body = {"series": series, "time": time, "value": value}  # msgspec writes NaN as null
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
