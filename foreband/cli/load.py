"""The command `foreband load`, which gives series their history."""

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from foreband.cli.flags import (
    FileFlags,
    ForecastFlags,
    Jobs,
    KafkaFlags,
    OnlyGroup,
    StreamFlags,
    TimeUnit,
    flag,
)
from foreband.cli.printing import printable, progress_bar
from foreband.cli.topics import Partitioner
from foreband.schemas.errors import DataError, ForebandError, SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from foreband.loading.run import Outcome
    from foreband.schemas.forecast_settings import ForecastSettings
    from foreband.tables import Table

_DATABASE = "FOREBAND_DATABASE"
_MOST_SHOWN = 10

Wait = Annotated[float, flag("How long to wait for a worker (default 30).", "SECONDS")]
Force = Annotated[
    bool, flag("Replay despite other settings than the workers', or lost history.", None, "--force")
]
NewPartitioner = Annotated[
    Partitioner,
    flag("For new series, the producer's: Java (the default), librdkafka, or Sarama and Telegraf."),
]


@dataclass
class SourceFlags(FileFlags):
    """The flags for reading a file, or else the result of a query."""

    file: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="A CSV, gzip, Parquet or xlsx file, or a folder of them."),
    ] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        _ = self.paths

    def read_from(self, frame: "pd.DataFrame | None", settings: "ForecastSettings") -> "Table":
        """Read `frame`, or else the file. It need not have the covariates, which may be stored."""
        from foreband.tables import from_frame, read_table
        from foreband.training.data import nixtla

        options = replace(self, file=self.file or Path(os.devnull)).options(settings)
        options = nixtla.completed(options, () if frame is None else frame.columns)
        options = replace(options, step=None) if settings.aggregate else options
        while True:
            try:
                return (
                    read_table(self.file or "", options)
                    if frame is None
                    else from_frame(frame, options)
                )
            except DataError as error:
                named = options.known, options.past
                known, past = (
                    tuple(name for name in each if f" {name!r}: no such column" not in str(error))
                    for each in named
                )
                if (known, past) == named:
                    raise
                options = replace(options, known=known, past=past)


def load(
    source: SourceFlags,
    forecast: ForecastFlags,
    stream: StreamFlags,
    kafka: KafkaFlags,
    sql: Annotated[str | None, flag("Load the result of this query, not a file.", "QUERY")] = None,
    database: Annotated[
        str | None, flag(f"The query's SQLAlchemy URL (default: ${_DATABASE}).", "URL")
    ] = None,
    series: Annotated[
        list[str] | None, flag("Replay this series' stored history. Repeatable.", "NAME")
    ] = None,
    group: OnlyGroup = None,
    drop_earlier: Annotated[
        bool, flag("Also drop all earlier history of the table's series.", None, "--drop-earlier")
    ] = False,
    force: Force = False,
    partitioner: NewPartitioner = Partitioner.murmur2,
    wait: Wait = 30,
    jobs: Jobs = None,
    time_unit: TimeUnit = None,
) -> None:
    """Load or correct the history of series, at any time, without publishing old forecasts.

    The table replaces the period that it covers. Give it the same settings as the workers.

    \b
    foreband load load.csv --target demand --brokers 127.0.0.1:9092
    """
    if (source.file and sql) or not (source.file or sql or series):
        raise SettingsError("give a FILE, or --sql QUERY, or --series NAME to replay")
    if sql and not (database := database or os.environ.get(_DATABASE)):
        raise SettingsError(f"--sql needs --database URL, or the variable {_DATABASE}")
    if not (source.file or sql) and (drop_earlier or source.covariates):
        raise SettingsError("--drop-earlier and --covariates need a FILE or --sql")
    if jobs is not None and jobs < 1:
        raise SettingsError("--jobs must be 1 or more")

    import asyncio

    from foreband.loading import run, workers
    from foreband.schemas.messages import DEFAULT_GROUP
    from foreband.stream.kafka.clients import read_registry
    from foreband.stream.kafka.partitioners import PARTITIONERS

    settings = forecast.settings(stream, kafka, input=time_unit and {"time_unit": time_unit})
    settings.group(group)
    frame = table = None
    if sql and database:
        from foreband.loading.database import read_query

        frame = read_query(database, sql)
    registry = read_registry(settings)
    if source.file or sql:
        groups = workers.groups_of(settings, registry)
        table = source.read_from(frame, groups.settings[group or DEFAULT_GROUP])
        if group:
            table = table.of_series([n for n in table.names if groups.group_of(n) == group])
    del frame
    options = run.Options(drop_earlier, force, PARTITIONERS[partitioner], wait, jobs, progress_bar)
    report(asyncio.run(run.load(settings, registry, table, series or (), options)))


def report(outcome: "Outcome") -> None:
    """Say on stderr what a load has done, and raise `ForebandError` if a series was refused."""
    count = len({*outcome.handed.values()} - outcome.refused.keys())
    lines = [f"warning: {each}" for each in outcome.warnings]
    stored = f"stored {outcome.stored} readings, and " if outcome.stored else ""
    lines.append(f"{stored}replayed the history of {count} series")
    if outcome.is_queued:
        lines.append("the result is queued: no worker has taken all of it yet")
    lines += [f"{name!r}: {why}" for name, why in outcome.refused.items()][:_MOST_SHOWN]
    print(*map(printable, lines), sep="\n", file=sys.stderr)
    if outcome.refused:
        raise ForebandError(f"{len(outcome.refused)} series did not get their history")
