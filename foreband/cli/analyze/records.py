"""The commands `analyze bursts` and `analyze cooccurrence`, which read dated, tagged records."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument

from foreband.cli.analyze.output import OutputFlags
from foreband.cli.flags import flag
from foreband.schemas.errors import DataError, SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from foreband.analysis import Study

_DRIFT_WITHIN = "7d"
"""The default `--within` for drift alerts.

Drift is tested once a day, so several series may report the same change some days apart.
"""


class _Records(NamedTuple):
    """The records read from a file, with what a study needs to know about them."""

    frame: "pd.DataFrame"
    columns: dict[str, str]
    """The studies' keyword arguments `time`, `tags` and `separator`."""
    remarks: list[str]
    """Sentences on how the file was read, which go before the study's summary."""
    are_alerts: bool

    def study(self, function: Callable[..., "Study"], **options: Any) -> "Study":
        """Run a study on the records, and put the remarks at the start of its summary."""
        study = function(self.frame, **self.columns, **options)
        return replace(study, summary=" ".join([*self.remarks, study.summary]))


@dataclass
class RecordFlags:
    """The file of records, and the flags that say how to read it."""

    file: Annotated[Path, Argument(metavar="FILE", help="Saved alerts, CSV, Parquet or xlsx.")]
    kind: Annotated[
        list[str] | None,
        flag("The kind of alert to use, or all (default drift). Repeatable.", "KIND"),
    ] = None
    tags: Annotated[
        str | None, flag("The column of tags (default series, tags or keywords).", "COLUMN")
    ] = None
    separator: Annotated[
        str | None, flag("The text between two tags in a cell (default ;).", "TEXT")
    ] = None
    time: Annotated[str | None, flag("The column that holds times, dates or years.", "COLUMN")] = (
        None
    )
    timezone: Annotated[
        str, flag("The time zone of the calendar, and of times that state none.", "ZONE")
    ] = "UTC"
    date_order: Annotated[
        str | None, flag("The order of day, month and year, if dates are ambiguous.", "dmy|mdy|ymd")
    ] = None
    missing: Annotated[
        list[str] | None,
        flag("A text that marks a missing value, such as -9999. Repeatable.", "TEXT"),
    ] = None
    encoding: Annotated[
        str | None, flag("The text encoding, such as cp1252. By default it is detected.", "NAME")
    ] = None
    sheet: Annotated[str | None, flag("The sheet to read from an xlsx workbook.", "NAME")] = None

    def read(self) -> _Records:
        """Read the file as saved alerts if it holds JSON lines, and otherwise as a table.

        Raises `DataError` if it is empty or unreadable, and `SettingsError` if `--kind` is given
        for a table.
        """
        from foreband.tables import ReadOptions
        from foreband.tables.alerts import json_lines, of_kinds, read_alerts
        from foreband.tables.formats.sources import read_content
        from foreband.tables.tagged import find_records

        names = ("time", "timezone", "date_order", "encoding", "sheet")
        given = {name: getattr(self, name) for name in names}
        options = ReadOptions(**given, missing=tuple(self.missing or ()))
        remarks: list[str] = []
        if not (content := read_content(self.file)).strip():
            raise DataError(f"{self.file} is empty")
        if (text := json_lines(content)) is not None:
            frame = of_kinds(read_alerts(text, remarks), self.kind or (), remarks)
            frame = frame.assign(time=frame["time"].dt.tz_convert(self.timezone))
            time, tags, separator = self.time or "time", self.tags or "series", ""
        elif self.kind:
            raise SettingsError(f"--kind is for saved alerts, and {self.file} is a table")
        else:
            frame, time, tags = find_records(content, self.file, self.tags, options, remarks)
            separator = ";"
        separator = separator if self.separator is None else self.separator
        columns = {"time": time, "tags": tags, "separator": separator}
        return _Records(frame, columns, remarks, text is not None)


def bursts(
    records: RecordFlags,
    output: OutputFlags,
    period: Annotated[
        str | None, flag("Count records in periods of this length, such as 1d, 1w or 1y.", "LENGTH")
    ] = None,
    ratio: Annotated[
        float, flag("A burst's rate, as a multiple of the usual rate (default 2).", "N")
    ] = 2.0,
    cost: Annotated[
        float, flag("The penalty for starting a burst (default 1). A higher one finds fewer.", "N")
    ] = 1.0,
) -> None:
    """Find when alerts, or any dated and tagged records, come in bursts.

    \b
    foreband analyze bursts alerts.jsonl --report bursts.html
    foreband analyze bursts papers.csv --time year --tags keywords
    """

    def work() -> "Study":
        from foreband.analysis.records.bursts import bursts

        return records.read().study(bursts, period=period, ratio=ratio, cost=cost)

    output.show(work, records.file)


def cooccurrence(
    records: RecordFlags,
    output: OutputFlags,
    within: Annotated[
        str | None,
        flag("Records this close in time occur together (default 7d for drift alerts).", "LENGTH"),
    ] = None,
    min_count: Annotated[
        int, flag("Pair only tags that occur at least this often (default 2).", "N")
    ] = 2,
    terms: Annotated[
        str | None, flag("Label the clusters with terms from this column.", "COLUMN")
    ] = None,
    citations: Annotated[
        str | None,
        flag("A column of citation counts, which adds tables such as the h-index.", "COLUMN"),
    ] = None,
    reference_year: Annotated[
        int | None,
        flag("Count ages up to this year (default: the year after the last record).", "YEAR"),
    ] = None,
) -> None:
    """Find which series drift together, or which tags of any records come together.

    \b
    foreband analyze cooccurrence alerts.jsonl --report together.html
    foreband analyze cooccurrence papers.csv --tags authors --citations cited
    """

    def work() -> "Study":
        from foreband.analysis.records.cooccurrence import cooccurrence

        read = records.read()
        is_drift = read.are_alerts and (read.frame["kind"] == "drift").all()
        has_causes = read.are_alerts and read.frame["cause"].nunique() > 1
        return read.study(
            cooccurrence,
            within=within or (_DRIFT_WITHIN if is_drift else None),
            min_count=min_count,
            terms=terms or ("cause" if has_causes else None),
            citations=citations,
            reference_year=reference_year,
        )

    output.show(work, records.file)


COMMANDS: tuple[Callable[..., None], ...] = (bursts, cooccurrence)
