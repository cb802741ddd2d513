"""Checks and gap filling that prepare a table of indicators for factor analysis."""

import numpy as np
import pandas as pd

from foreband.analysis.checks import finite
from foreband.schemas.errors import DataError
from foreband.tables.base.cells import listing

_SINGULAR = 1e-10
"""The tolerance within which a correlation counts as perfect, or an eigenvalue as zero."""


def checked(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table as floats, without empty rows, and in time order if it has times.

    An index with no name is given one. Raises `DataError` for repeated names, for cells that are
    not finite numbers, and for an index of several levels that is not (series, time).
    """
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
    """Return the local time of each row, or None if the table is a cross-section."""
    last = table.index.get_level_values(-1)
    return last.tz_localize(None) if isinstance(last, pd.DatetimeIndex) else None


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its gaps filled, never from a later time.

    A gap takes its series' last value, or else the mean of the other series at that time. In a
    cross-section it takes the column's mean. A gap with none of these stays NaN.
    """
    times = times_of(table)
    if times is None:
        return table.fillna(table.mean())
    if table.index.nlevels == 1:
        return table.ffill()
    return table.groupby(level=0).ffill().fillna(table.groupby(times).transform("mean"))


def independent(fitted: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the correlation matrix of the indicators, without perfectly correlated copies.

    The second result maps each indicator that was dropped to the one that it copies. Raises
    `DataError` if there are too few rows or indicators, if one is constant, or if the matrix is
    still singular.
    """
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
