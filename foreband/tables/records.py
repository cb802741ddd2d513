"""A table as the records that a producer would send."""

import math
from collections.abc import Iterator, Sequence

import msgspec
import pandas as pd

from foreband.schemas.messages import DEFAULT_GROUP
from foreband.tables.table import Table

Record = tuple[str, bytes, bytes]
"""The topic (`readings` or `covariates`), the key and the value."""


def covariate_records(table: Table, groups: Sequence[str] = (DEFAULT_GROUP,)) -> Iterator[Record]:
    """Covariates that the table gives for all series are sent to each of `groups`."""
    gathered: dict[tuple[str | None, str, str | None], dict[str, float]] = {}
    rows = table.covariates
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
    rows = table.readings
    for series, time, value in zip(rows["series"], _iso(rows["time"]), rows["value"], strict=True):
        body = {"series": series, "time": time, "value": None if math.isnan(value) else value}
        yield "readings", series.encode(), msgspec.json.encode(body)


def _iso(times: pd.Series) -> list[str]:
    written = times.dt.tz_convert(None).to_numpy("datetime64[ms]").astype(str).tolist()
    return [text if text == "NaT" else text.removesuffix(".000") + "Z" for text in written]
