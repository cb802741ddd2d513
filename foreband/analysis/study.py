"""What every study returns: named tables, and the charts that go with them."""

import json
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd


@dataclass(frozen=True, eq=False)
class Chart:
    """A chart as data, so that a study needs no plotting library.

    - `lines`, `points`, `bars`: a trace for each column of `frame`, against its index.
    - `heatmap`: `frame` itself.
    - `spans`: a bar for each row, at its index, from the column `start` to the column `end`.
    - `network`: a node for each row, with the columns `x`, `y`, `size` and `cluster`. `edges` has
      the columns `source`, `target` and `weight`.
    """

    kind: Literal["lines", "points", "bars", "heatmap", "spans", "network"]
    title: str
    frame: pd.DataFrame
    x: str = ""
    y: str = ""
    """The titles of the axes."""
    edges: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Section:
    heading: str
    note: str
    """How to read the table."""
    table: pd.DataFrame
    charts: tuple[Chart, ...] = ()
    shown: int | None = None
    """The most rows that a terminal or a report shows. JSON has them all."""

    @property
    def excerpt(self) -> pd.DataFrame:
        return self.table if self.shown is None else self.table.head(self.shown)

    @property
    def caption(self) -> str:
        """The note, and how many rows are left out of the excerpt."""
        if len(self.excerpt) == len(self.table):
            return self.note
        return f"{self.note} The first {self.shown} of {len(self.table)} rows.".strip()


@dataclass(frozen=True, eq=False)
class Study:
    """The result of a study. `study[name]` is one of its tables.

    >>> table = pd.DataFrame({"share": [0.75, None]}, pd.Index(["a", "b"], name="feeder"))
    >>> study = Study("Shares", "Two feeders.", {"shares": Section("Shares", "", table)})
    >>> study.plain()["shares"]
    [{'feeder': 'a', 'share': 0.75}, {'feeder': 'b', 'share': None}]
    """

    title: str
    summary: str
    sections: dict[str, Section]
    rows: pd.DataFrame | None = None
    """The result for each time or record, where there is one. It is too long to print."""

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.sections[name].table

    def plain(self) -> dict[str, Any]:
        """The summary, and each table as a list of rows, fit for JSON."""
        tables = {name: _records(section.table) for name, section in self.sections.items()}
        return {"summary": self.summary, **tables}


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as its first columns, unless that only numbers the rows."""
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    return table.reset_index(drop=numbered, allow_duplicates=True)


def _records(table: pd.DataFrame) -> Any:
    table = flat(table)
    # A user's series may be named like the index, and JSON keys must differ.
    while (repeated := table.columns.duplicated()).any():
        table.columns = table.columns.where(~repeated, table.columns.astype(str) + "_")
    text = table.to_json(orient="records", date_format="iso", date_unit="s", double_precision=15)
    return json.loads(text)
