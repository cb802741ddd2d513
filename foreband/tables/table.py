"""The `Table` that the reader returns, and its tidy form with one column for each series."""

import csv
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from foreband.tables.output.files import as_text, writing


@dataclass(frozen=True, eq=False)
class Table:
    """The readings and covariates of a file. Every time is in UTC, and starts its interval."""

    readings: pd.DataFrame
    """The columns series, time and value (NaN if missing), sorted by time and then series.

    Names are categorical, here and in `covariates`, so that a reading takes 18 bytes.
    """
    covariates: pd.DataFrame
    """The columns series, time, available_at, name and value, sorted by time and available_at.

    A series of None means all series, and an available_at of NaT means that none was given.
    """
    step: str
    """The time between readings, such as "15min"."""
    offset: str
    """The shift of the grid from multiples of the step since 1970, such as "30min".

    Steps of whole days count from Monday 5 January 1970.
    """
    notes: list[tuple[str, str]]
    """Pairs of a label and a text, which say how the table was read."""
    taken_as_known: tuple[str, ...] = ()
    """The covariates that were read though the options did not name them."""

    @property
    def names(self) -> list[str]:
        """The series, in order of their first rows."""
        return list(self.readings["series"].unique())

    def of_series(self, names: Collection[str]) -> "Table":
        """Return the table of some series, with their own covariates and the shared ones."""
        if (is_kept := self.readings["series"].isin(names)).all():
            return self
        owners = self.covariates["series"]
        covariates = self.covariates[owners.isna() | owners.isin(names)].reset_index(drop=True)
        readings = self.readings[is_kept].reset_index(drop=True)
        return replace(self, readings=readings, covariates=covariates)

    def tidy(self) -> pd.DataFrame:
        """Return a wide frame: `timestamp`, then a column for each series and each covariate.

        A covariate has the value of its newest revision.
        """
        newest = self.covariates.drop_duplicates(["series", "time", "name"], keep="last")
        pairs = newest.groupby(["series", "name"], dropna=False, observed=True, sort=False)
        codes = pairs.ngroup().to_numpy()
        firsts = newest.iloc[np.unique(codes, return_index=True)[1]]
        names = [
            f"{owner}/{name}" if isinstance(owner, str) and owner else str(name)
            for owner, name in zip(firsts["series"], firsts["name"], strict=True)
        ]
        newest = newest.assign(series=pd.Categorical(names)[codes])
        parts = [_wide(part) for part in (self.readings, newest) if len(part)]
        wide = pd.concat(parts, axis=1, sort=True).rename_axis(index="timestamp", columns=None)
        return wide.reset_index(allow_duplicates=True)


def _wide(long: pd.DataFrame) -> pd.DataFrame:
    wide = long.pivot(index="time", columns="series", values="value")
    return wide.set_axis(wide.columns.astype(str), axis=1).sort_index(axis=1)


def write_tidy(table: Table, path: str | Path) -> None:
    """Write the tidy table as CSV in UTF-8, with times such as 2026-03-01T12:00:00Z."""
    tidy = table.tidy()
    times = tidy.iloc[:, 0].dt.tz_localize(None).to_numpy()
    unit = "s" if (times == times.astype("datetime64[s]")).all() else "ms"
    values = tidy.iloc[:, 1:].set_axis(np.char.add(times.astype(f"M8[{unit}]").astype(str), "Z"))
    with writing(path) as place, place.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(as_text, tidy.columns))
        values.to_csv(file, header=False, lineterminator="\n")
