"""Bibliometric indicators, such as the h-index, of records and of their tags."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from foreband.analysis.records.tagging import Tagged, join_names
from foreband.analysis.study import Chart, Section
from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.base.cells import fault, find_column
from foreband.tables.base.options import ReadOptions
from foreband.tables.numbers import read_numbers

_LEAST_PLACED = 5
"""The number of records that a tag needs to be given a quadrant."""


def h_index(counts: ArrayLike) -> int:
    """Return the h-index (Hirsch 2005): the largest h such that h of the counts are h or more.

    >>> h_index([10, 8, 5, 4, 3])
    4
    """
    falling = np.sort(counts)[::-1]
    return int((falling > np.arange(len(falling))).sum())


def citation_sections(
    tagged: Tagged, column: str, reference_year: int | None
) -> dict[str, Section]:
    """Return the sections `impact`, with a row for each tag, and `cited`, with one for each record.

    `column` holds the citation counts. An empty cell counts as zero, as bibliographic databases
    mean it. Annual citations are the count divided by the years from the record to
    `reference_year`, which by default is the year after the last record. A tag's quadrant compares
    its mean year and mean annual citations with those of all records, as in Yang et al. (2021).

    Raises `DataError` if a cell is not a count, and `SettingsError` if `reference_year` is not
    after the last record's year.
    """
    column = find_column(tagged.records, column, "--citations")
    cells = tagged.records[[column]]
    try:
        numbers = read_numbers(cells, [column], ReadOptions(decimal="."), [])[column]
    except DataError as error:
        raise DataError(str(error).replace("columns with --target", "other --citations")) from None
    counts = numbers.fillna(0).to_numpy()
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        raise fault(cells[column], wrong, "is not a count of citations")
    years = tagged.times.astype("datetime64[Y]").astype(int) + 1970
    reference = years.max() + 1 if reference_year is None else reference_year
    if reference <= years.max():
        raise SettingsError(f"--reference-year must be after the last record's, {years.max()}")
    cited = pd.DataFrame(
        {"year": years, "citations": counts.astype(int), "annual": counts / (reference - years)},
        tagged.records.index,
    )
    record, tag = tagged.incidence.nonzero()
    impact = (
        cited.iloc[record]
        .groupby(tagged.tags[tag])
        .agg(
            records=("citations", "size"),
            citations=("citations", "sum"),
            each=("citations", "mean"),
            top=("citations", "max"),
            h_index=("citations", h_index),
            year=("year", "mean"),
            annual=("annual", "mean"),
        )
        .sort_values(["h_index", "citations"], ascending=False, kind="stable")
    )
    year, annual = cited["year"].mean(), cited["annual"].mean()
    age = np.where(impact["year"] > year, "newer", "older")
    rate = np.where(impact["annual"] > annual, ", more", ", less")
    placed = impact["records"] >= _LEAST_PLACED
    impact["quadrant"] = pd.Series(np.char.add(age, rate), impact.index).where(placed)
    plane = impact[placed].pivot_table("annual", ["year", "tag"], "quadrant").droplevel("tag")
    held = np.split(tagged.incidence.indices, tagged.incidence.indptr[1:-1])
    names = tagged.tags.to_numpy()
    cited["tags"] = [join_names(names[np.sort(each)]) for each in held]
    note = (
        f"annual is the mean of citations / ({reference} - year). Tags with {_LEAST_PLACED} "
        f"records are placed against the means of all: year {year:.2f}, annual {annual:.2f}."
    )
    chart = Chart("points", "Age and pull of each tag", plane, "mean year", "annual citations")
    most = cited.sort_values("citations", ascending=False, kind="stable")
    return {
        "impact": Section("Citations of each tag", note, impact, (chart,), 15),
        "cited": Section("Most cited records", "", most, shown=5),
    }
