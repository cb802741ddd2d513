"""Choose the columns of a table of covariates, and join its rows to those of the other tables.

Rows are in the form of `Table.covariates`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Mask, Notes, column_meant, listing, words
from foreband.tables.base.options import ReadOptions

_ISSUE_TIME = re.compile(
    r"(?:forecast |model )?(?:(?:available|availability|issued?|published|publish|publication|run"
    r"|init|initiali[sz]ation|reference|ref) ?(?:at|time|date|date ?time|timestamp)|issued)"
    r"(?: utc)?"
)
_KEY = ["series", "time", "available_at"]


def with_columns(cells: pd.DataFrame, own: ReadOptions, readings: ReadOptions) -> ReadOptions:
    """Complete a covariate table's `own` options with the columns that it is found to have.

    Its `targets` become those of the covariates in the `readings`' options that it has.
    """

    def present(names: Sequence[str | None]) -> list[str]:
        return [name for name in names if name and column_meant(cells, name) in cells.columns]

    issues = [name for name in cells.columns if _ISSUE_TIME.fullmatch(words(name))]
    issues.sort(key=lambda name: words(name) != "available at")
    series = present([readings.series_column, "series", "unique_id"])
    return replace(
        own,
        targets=tuple(present([*readings.known, *readings.past])),
        series_column=own.series_column or next(iter(series), None),
        available_at=own.available_at or next((n for n in issues if n != own.time), None),
    )


def for_series(
    rows: pd.DataFrame, owners: Sequence[str], series: Sequence[str], notes: Notes
) -> pd.DataFrame:
    """Return the rows that apply to the readings' `series`, each under the name of its series.

    `owners` gives the value in the readings' series column for each series, which may stand for
    several. Raises DataError if no row applies.
    """
    if (is_shared := rows["series"].isna()).all():
        return rows
    names = pd.DataFrame({"series": [*series, *owners], "own": [*series, *series]}, dtype=object)
    names = names.drop_duplicates()
    written = rows["series"].astype(object)
    own = rows[~is_shared].assign(series=written).merge(names, on="series")
    if own.empty:
        raise DataError(
            f"its series {listing(written.dropna().unique(), 3)} are not among those of the "
            f"readings, {listing(series, 3)}"
        )
    if not is_shared.any() and (lacking := sorted(set(series) - set(own["own"]))):
        notes.append((WARNING, f"it has no values for the series {listing(lacking, 5)}"))
    return pd.concat([rows[is_shared], own.assign(series=own.pop("own"))], ignore_index=True)


def joined(
    own: pd.DataFrame, others: Sequence[tuple[str, pd.DataFrame]], notes: Notes
) -> pd.DataFrame:
    """Join the covariates of the readings' table and of some `others`, which come with their names.

    Where two have a covariate for the same times, the later table counts. Raises DataError if that
    replaces most of the earlier one, since the two are then likely to be different things.
    """
    kept = [("the readings' table", own)]
    for source, rows in others:
        for at, (earlier, old) in enumerate(kept):
            is_replaced = np.zeros(len(old), bool)
            for name in sorted(set(old["name"].unique()) & set(rows["name"].unique())):
                has_name = (old["name"] == name).to_numpy()
                covered, same = _overlap(old[has_name], rows[rows["name"] == name], at == 0)
                is_replaced[has_name] = covered | same
                if (differs := covered & ~same).mean() > 0.5:
                    raise DataError(
                        f"{earlier} and {source} both have {name!r} for the same times; rename "
                        "or remove one of the two columns"
                    )
                if differs.any():
                    text = f"{source} replaces {differs.sum()} values of {name!r} in {earlier}"
                    notes.append((WARNING, text))
            kept[at] = earlier, old[~is_replaced]
        kept.append((source, rows))
    whole = pd.concat([rows.astype({"series": object, "name": object}) for _, rows in kept])
    whole = whole.astype(dict.fromkeys(["series", "name"], "category"))
    return whole.sort_values(_KEY[1:], kind="stable", na_position="first", ignore_index=True)


def _overlap(old: pd.DataFrame, new: pd.DataFrame, for_all: bool) -> tuple[Mask, Mask]:
    """Return masks [old rows] of the values of one covariate that `new` covers, and repeats.

    It covers the span of its times, except that runs with different issue times stand side by side.
    If `for_all`, its shared values cover each series' own too.
    """
    old, new = (each.assign(series=each["series"].astype(object).fillna("")) for each in (old, new))
    if for_all:
        old["series"] = old["series"].where(old["series"].isin(new["series"].unique()), "")
    spans = new.groupby("series")["time"].agg(["min", "max"]).reindex(old["series"])
    covered = old["time"].between(*(spans[end].array for end in spans)).to_numpy()
    theirs = old[_KEY].merge(new, "left", _KEY)["value"].to_numpy()
    if new["available_at"].notna().all():
        covered = covered & (old["available_at"].isna().to_numpy() | ~np.isnan(theirs))
    return covered, theirs == old["value"].to_numpy()


def check_spans(covariates: pd.DataFrame, times: pd.Series, notes: Notes) -> None:
    """Warn of each covariate that lies wholly before or after the readings' `times`."""
    spans = covariates.groupby("name", observed=True)["time"].agg(["min", "max"])
    for name, first, last in spans.itertuples():
        if first > times.iloc[-1] or last < times.iloc[0]:
            span = f"{first:%Y-%m-%d} to {last:%Y-%m-%d}"
            text = f"{name!r} runs from {span}, where there is no reading to learn its effect from"
            notes.append((WARNING, text))
