"""The `Table` that the reader returns, and its tidy form with one column for each series."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from foreband.arrays import NEVER
from foreband.schemas.messages import Event, to_milliseconds
from foreband.tables.base.cells import TEXT
from foreband.tables.output.files import write_csv, writing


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
    events: tuple[Event, ...] = ()
    """What an operator has declared about the series. None is withdrawn, and none clashes."""
    left_out: tuple[str, ...] = ()
    """The file's columns and series that the user's choice of targets or of a group leaves out."""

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
        left_out = *self.left_out, *self.readings["series"][~is_kept].unique()
        return replace(self, readings=readings, covariates=covariates, left_out=left_out)

    def known_by(self, time: int) -> "Table":
        """Return the table without the events that were unknown at a time in milliseconds."""
        return replace(self, events=tuple(each for each in self.events if known_at(each) <= time))

    def tidy(self) -> pd.DataFrame:
        """Return a wide frame: `timestamp`, then a column for each series and each covariate.

        A covariate has the value of its newest revision.
        """
        newest = self.covariates.drop_duplicates(["series", "time", "name"], keep="last")
        owners = (newest["series"].astype(TEXT) + "/").fillna("")
        newest = newest.assign(series=owners + newest["name"].astype(TEXT))
        parts = [_wide(part) for part in (self.readings, newest) if len(part)]
        wide = pd.concat(parts, axis=1, sort=True).rename_axis(index="timestamp", columns=None)
        return wide.reset_index(allow_duplicates=True)


def known_at(event: Event) -> int:
    """Return an event's `available_at` in milliseconds since 1970, or `NEVER` if it has none."""
    return to_milliseconds(event.available_at) if event.available_at else NEVER


def _wide(long: pd.DataFrame) -> pd.DataFrame:
    wide = long.pivot(index="time", columns="series", values="value")
    return wide.set_axis(wide.columns.astype(str), axis=1).sort_index(axis=1)


def write_tidy(table: Table, path: str | Path) -> None:
    """Write the tidy table as CSV in UTF-8, with times such as 2026-03-01T12:00:00Z."""
    with writing(path) as place:
        write_csv([table.tidy()], place)
