"""The function `foreband.score`, and the part of it that the command shares."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pandas as pd

from foreband.api.arguments import Names, path_of, read_frame, settings_of, tuple_of
from foreband.api.zones import with_zone
from foreband.evaluation.grouping import GroupTable, each_with_events, tables_by_group
from foreband.evaluation.published.actuals import Archived, from_archive, from_tables, with_zones
from foreband.evaluation.published.result import Scorecard
from foreband.evaluation.published.run import Selection, score_published
from foreband.report import require_plotly
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK
from foreband.stream.groups import Groups
from foreband.tables import ReadOptions, Table, read_table
from foreband.tables.events import EventRow, EventSource, without_clashes
from foreband.tables.output.files import check_writable, write_frame
from foreband.tables.rivals import Rival
from foreband.training.data import nixtla
from foreband.training.data.declared import read_declared

_Table: TypeAlias = pd.DataFrame | pd.Series | str | Path
_Rival: TypeAlias = _Table | tuple[_Table, Mapping[str, Any]]


def score(
    forecasts: pd.DataFrame | str | Path | None = None,
    actuals: _Table | None = None,
    *,
    archive: str | Path | Archived | None = None,
    rivals: _Rival | Sequence[_Rival] | Mapping[str, _Rival] | None = None,
    kind: Literal["schedules", "forecasts"] | None = None,
    series: Names = (),
    month: str | None = None,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
    events: EventSource | None = None,
    target: Names = (),
    time: str | None = None,
    series_column: str | None = None,
    label: Literal["start", "end"] | None = None,
    out: str | Path | None = None,
    report: str | Path | None = None,
    **settings: Any,
) -> Scorecard:
    """Score forecasts that were published, beside naive forecasts and any rivals.

    All are scored on the same targets. docs/score.md has the rules.

    Args:
        forecasts: What `forecast` or `backtest` gave, as a DataFrame, a file or a folder. A file
            may also hold messages as JSON lines.
        actuals: The readings, as a wide or long DataFrame, a file or a folder. With an `archive`,
            they replace its readings.
        archive: The path or URL of an archive, or an open one, in place of `forecasts`.
        rivals: Other forecasts, as a dict of DataFrames or files by name, or as one or a list of
            them. Pair one with its own options as in `(frame, {"timezone": "UTC"})`.
        kind: Score only the "schedules", or only the rolling "forecasts". By default each is
            scored apart.
        series: The names or shell-style patterns of the series to score. By default all are.
        month: The local month of the targets, such as "2026-03", or "last".
        start: The first target time. It is in the setting `timezone` unless it names a zone.
        end: The time from which targets are left out.
        events: Operators' events, as for `backtest`. Excluded readings are not scored.
        target: The column or columns of `actuals` that are series. By default all numbers are.
        time: The column of `actuals` that holds the times, if it is not found by itself.
        series_column: The column that names the series, if `actuals` is long.
        label: Whether a time in `actuals` is the "start" or the "end" of its step.
        out: A CSV, xlsx or Parquet file for the table of scores.
        report: An HTML file for the charts and tables. This needs the extra `report`.
        **settings: The settings that the readings need, such as `timezone`, `cumulative` or `min`.
            By default `timezone` is that of the times in `actuals`, or the archive's, or UTC.

    Returns:
        A `Scorecard`, with the DataFrames `scores` and `left_out`, and the sentences in `verdict`
        and `notes`.

    Raises:
        ForebandError: If an input cannot be read, or no target is left to score.

    >>> hours = pd.date_range("2026-01-01", periods=500, freq="h", tz="UTC")
    >>> load = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> ours = pd.DataFrame({"issued_at": hours[400:-1], "target_time": hours[401:]})
    >>> ours = ours.assign(series="load", median=101 + hours[401:].hour)
    >>> scores = score(ours, load, rivals={"vendor": load - 2}).scores
    >>> scores.query("by == 'all'")[["forecast", "MAE", "bias"]].head(2).to_numpy().tolist()
    [['foreband', 1.0, 1.0], ['vendor', 2.0, -2.0]]
    """
    own = with_zone(settings_of((), (), settings), settings, actuals, time)

    def read(settings: ForecastSettings) -> Table:
        if not isinstance(actuals, str | Path):
            return read_frame(actuals, settings, target, time, series_column, label, None)
        options = ReadOptions(
            targets=tuple_of(target),
            time=time,
            series_column=series_column,
            label=label,
            timezone=settings.timezone,
            step=settings.step if "step" in settings.model_fields_set else None,
            cumulative=settings.cumulative,
        )
        return read_table(actuals, nixtla.completed(options, nixtla.header_of(Path(actuals))))

    if not isinstance(forecasts, pd.DataFrame | str | Path | None):
        raise DataError(f"forecasts takes a DataFrame or a path, not {type(forecasts).__name__}")
    groups = Groups({DEFAULT_GROUP: own})
    return score_sources(
        Path(forecasts) if isinstance(forecasts, str) else forecasts,
        archive,
        None if actuals is None else read,
        _rivals_of(rivals),
        groups,
        lambda zoned: read_declared(events, zoned),
        Selection(kind, tuple_of(series), month, start, end),
        path_of(out),
        path_of(report),
        [Path(each) for each in (actuals, events) if isinstance(each, str | Path)],
    )


def score_sources(
    forecasts: Path | pd.DataFrame | None,
    archive: str | Path | Archived | None,
    read: Callable[[ForecastSettings], Table] | None,
    rivals: Sequence[Rival],
    groups: Groups,
    read_events: Callable[[Groups], Sequence[EventRow]],
    selection: Selection,
    out: Path | None,
    report: Path | None,
    inputs: Sequence[Path | None],
) -> Scorecard:
    """Score `forecasts` or an `archive`, and write the results.

    `read` reads the table of actuals, if there is one. `inputs` are further files that were given,
    which no result may replace.
    """
    if (forecasts is None) == (archive is None):
        raise DataError("give either a file of forecasts or --archive")
    if archive is None and read is None:
        raise DataError("give the readings that came true, with --actuals")
    tables = [forecasts, Path(archive) if isinstance(archive, str) else archive]
    tables += [rival.table for rival in rivals]
    check_writable(out, report, inputs=[*inputs, *(t for t in tables if isinstance(t, Path))])
    if report:
        require_plotly()
    # The service's settings may name models and covariates, which the actuals need not have.
    unused: dict[str, Any] = {"known": (), "past": (), "members": (), "model": FALLBACK, "gate": ()}
    plain = {name: each.changed(**unused) for name, each in groups.settings.items()}
    groups = Groups(plain, groups.patterns)
    with ExitStack() as stack:
        if isinstance(archive, str | Path):
            from foreband.archive import Archive  # which imports SQLAlchemy

            archive = stack.enter_context(Archive(archive))
        groups = with_zones(groups, archive) if archive else groups
        events = read_events(groups)
        kept = [EventRow("the archive", each) for each in archive.events()] if archive else []
        if read:
            by_group = each_with_events(tables_by_group(groups, read), events)
            for group, (table, settings) in by_group.items() if kept else ():
                both = [*kept, *(EventRow("--events", each) for each in table.events)]
                table = replace(table, events=tuple(without_clashes(both)))
                by_group[group] = GroupTable(table, settings)
            actuals = from_tables(by_group)
        else:
            assert archive
            actuals = from_archive(archive, groups, without_clashes([*kept, *events]))
        source = archive if forecasts is None else forecasts
        assert source is not None
        result = score_published(source, actuals, rivals, groups, selection)
    if out:
        write_frame(result.scores, out)
    if report:
        from foreband.report.score import write_report  # which imports Plotly

        write_report(result, report)
    return result


def _rivals_of(rivals: Any) -> list[Rival]:
    """Return the argument `rivals` as a list, or raise DataError."""

    def has_options(given: Any) -> bool:
        return isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)

    if isinstance(rivals, Mapping):
        named = [(str(name), given) for name, given in rivals.items()]
    elif isinstance(rivals, list | tuple) and not has_options(rivals):
        named = [("", given) for given in rivals]
    else:
        named = [] if rivals is None else [("", rivals)]
    found = []
    for number, (name, given) in enumerate(named, 1):
        table, options = given if has_options(given) else (given, {})
        if isinstance(table, str | Path):
            file = Rival.parse(str(table))
            found.append(Rival(name or file.name, file.table, dict(file.options) | dict(options)))
        elif isinstance(table, pd.DataFrame | pd.Series):
            name = name or (f"rival {number}" if named[1:] else "rival")
            found.append(Rival(name, pd.DataFrame(table), options))
        else:
            raise DataError(f"rivals takes DataFrames or paths, not {type(table).__name__}")
    return found
