"""Recognising tables in Nixtla's layout (`unique_id`, `ds`, `y`), which then need no options."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import pandas as pd

from foreband.tables import ReadOptions

_SERIES, _TIME, _TARGET = "unique_id", "ds", "y"


def completed(options: ReadOptions, columns: Collection[object]) -> ReadOptions:
    """Fill the unset options with Nixtla's column names, if `columns` has all three.

    `y` becomes the target unless it is named as a covariate. Other columns are then read only if
    they are named.

    >>> options = completed(ReadOptions(), ["unique_id", "ds", "y", "price"])
    >>> options.series_column, options.time, options.targets
    ('unique_id', 'ds', ('y',))
    """
    if not {_SERIES, _TIME, _TARGET} <= set(columns):
        return options
    is_covariate = _TARGET in (*options.known, *options.past)
    return replace(
        options,
        series_column=options.series_column or _SERIES,
        time=options.time or _TIME,
        targets=options.targets or (() if is_covariate else (_TARGET,)),
    )


def header_of(path: Path) -> list[str]:
    """Return the column names of a plain CSV, Parquet or xlsx file, or a folder's first file.

    Returns an empty list if pandas or Arrow cannot read it. The table reader then either copes with
    the format or reports what is wrong.
    """
    import pyarrow.parquet as pq

    try:
        if path.is_dir():
            files = (each for each in path.rglob("[!._]*") if each.is_file())
            return header_of(min(files))
        if not path.is_file():  # a pipe can be read only once
            return []
        with path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        if is_parquet:
            return list(pq.read_schema(path).names)
        if path.suffix.lower() == ".xlsx":
            return list(pd.read_excel(path, nrows=0))
        return list(pd.read_csv(path, nrows=0, sep=None, engine="python", encoding="utf-8-sig"))
    except Exception:  # each format's library has errors of its own
        return []
