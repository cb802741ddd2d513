"""The result of a study: a summary, named tables, and the charts that go with them."""

import json
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd


@dataclass(frozen=True, eq=False)
class Chart:
    """A chart described as data, so that a study needs no plotting library.

    Attributes:
        kind: How `frame` is drawn. `lines`, `points` and `bars` draw each of its columns against
            its index. `heatmap` draws its cells. `spans` draws a horizontal bar for each row, from
            the column `start` to the column `end`. `network` draws a node for each row, from the
            columns `x`, `y`, `size` and `cluster`.
        title: The title above the chart.
        frame: The data to draw.
        x: The title of the horizontal axis.
        y: The title of the vertical axis.
        edges: The links of a `network`, in the columns `source`, `target` and `weight`. The first
            two hold labels from the index of `frame`.
    """

    kind: Literal["lines", "points", "bars", "heatmap", "spans", "network"]
    title: str
    frame: pd.DataFrame
    x: str = ""
    y: str = ""
    edges: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Section:
    """One table of a study, with its heading, its note and its charts.

    Attributes:
        heading: The title of the table.
        note: A sentence or two that say how to read the table.
        table: The whole table.
        charts: The charts that a report draws under the table.
        shown: The most rows that a terminal or a report shows, or None for all. JSON always has
            every row.
    """

    heading: str
    note: str
    table: pd.DataFrame
    charts: tuple[Chart, ...] = ()
    shown: int | None = None

    @property
    def excerpt(self) -> pd.DataFrame:
        """The first `shown` rows of the table."""
        return self.table if self.shown is None else self.table.head(self.shown)

    @property
    def caption(self) -> str:
        """The note, which also gives the number of rows if the excerpt leaves some out."""
        if len(self.excerpt) == len(self.table):
            return self.note
        return f"{self.note} The first {self.shown} of {len(self.table)} rows.".strip()


@dataclass(frozen=True, eq=False)
class Study:
    """The result of a study: a summary in words, and named tables.

    `study[name]` is a table, as a pandas frame. Each study's docstring lists the names of its
    tables.

    Attributes:
        title: The name of the study, which heads its report.
        summary: The findings, in a few sentences.
        sections: The tables by name, in the order in which they are printed. Each `Section` holds a
            table with its heading, its note and its charts.
        rows: The detailed result for each time or record, or None if there is none. It is too long
            to print, and is what `--out` writes.

    Example:
        >>> table = pd.DataFrame({"share": [0.75, None]}, pd.Index(["a", "b"], name="feeder"))
        >>> study = Study("Shares", "Two feeders.", {"shares": Section("Shares", "", table)})
        >>> list(study.sections)
        ['shares']
        >>> float(study["shares"].loc["a", "share"])
        0.75
        >>> study.plain()["shares"]
        [{'feeder': 'a', 'share': 0.75}, {'feeder': 'b', 'share': None}]
    """

    title: str
    summary: str
    sections: dict[str, Section]
    rows: pd.DataFrame | None = None

    def __getitem__(self, name: str) -> pd.DataFrame:
        """Return one of the study's tables, in full.

        Args:
            name: The name of the table, which is a key of `sections`.

        Raises:
            KeyError: The study has no table of that name.
        """
        return self.sections[name].table

    def plain(self) -> dict[str, Any]:
        """Return the study as plain data for `json.dumps`. This is what `--json` prints.

        Returns:
            A dictionary with the key `summary`, and a key for each table. A table is a list with a
            dictionary for each row, which includes the row's index. Times are ISO 8601 text, and
            missing values are None. `rows` and the charts are left out.
        """
        tables = {name: _records(section.table) for name, section in self.sections.items()}
        return {"summary": self.summary, **tables}


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its index as its first columns, unless the index only numbers rows."""
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    return table.reset_index(drop=numbered, allow_duplicates=True)


def _records(table: pd.DataFrame) -> Any:
    """Return the table as a list of dictionaries that hold only JSON's types."""
    table = flat(table)
    # A user's series may be named like the index, and JSON keys must differ.
    while (repeated := table.columns.duplicated()).any():
        table.columns = table.columns.where(~repeated, table.columns.astype(str) + "_")
    text = table.to_json(orient="records", date_format="iso", date_unit="s", double_precision=15)
    return json.loads(text)
