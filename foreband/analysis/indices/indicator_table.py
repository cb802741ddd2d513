"""A table of indicators, made fit for factor analysis."""

import numpy as np
import pandas as pd

from foreband.analysis.checks import finite
from foreband.schemas.errors import DataError
from foreband.tables.base.cells import listing

_SINGULAR = 1e-10


def checked(table: pd.DataFrame) -> pd.DataFrame:
    """As floats with named rows, without empty rows, and in time order if it has times."""
    table = table.rename(columns=str)
    if table.columns.has_duplicates or table.index.has_duplicates:
        raise DataError("two indicators or two rows share a name; rename or merge them")
    for _, values in table.items():
        finite(values)
    table = table.astype(float).dropna(how="all")
    times = times_of(table)
    if table.index.nlevels > (1 if times is None else 2):
        raise DataError("a panel needs an index of (series, time), with times as datetimes")
    if table.index.nlevels == 1 and table.index.name is None:
        table = table.rename_axis("series" if times is None else "timestamp")
    return table if times is None else table.iloc[times.argsort(kind="stable")]


def times_of(table: pd.DataFrame) -> pd.DatetimeIndex | None:
    """The local time of each row, or None for a cross-section."""
    last = table.index.get_level_values(-1)
    return last.tz_localize(None) if isinstance(last, pd.DatetimeIndex) else None


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """Gaps take the series' last value, else the others' mean at that time. Never a later one."""
    times = times_of(table)
    if times is None:
        return table.fillna(table.mean())
    if table.index.nlevels == 1:
        return table.ffill()
    return table.groupby(level=0).ffill().fillna(table.groupby(times).transform("mean"))


def independent(fitted: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The correlation matrix without perfect copies, and what each that was dropped copies."""
    rows, count = fitted.shape
    if count < 2:
        raise DataError("an index needs at least two indicators; name more with --target")
    if rows <= count:
        raise DataError(
            f"{count} indicators need more than {count} full rows to fit, and there are {rows}; "
            "give more rows, or fewer indicators with --target"
        )
    if len(constant := fitted.columns[fitted.nunique() < 2]):
        raise DataError(f"no variation in {listing(constant)}; choose indicators with --target")
    correlation = fitted.corr()
    same = np.triu(correlation.abs() > 1 - _SINGULAR, 1)
    names = fitted.columns
    copies = {names[at]: names[same[:, at].argmax()] for at in np.flatnonzero(same.any(axis=0))}
    correlation = correlation.drop(index=list(copies), columns=list(copies))
    if len(correlation) < 2:
        raise DataError(f"every indicator copies {names[0]!r}; an index needs two that differ")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < _SINGULAR:
        tied = correlation.columns[np.abs(vectors[:, 0]) > 1e-4]
        raise DataError(f"{listing(tied)} are collinear, like a total and its parts; leave one out")
    return correlation, copies
