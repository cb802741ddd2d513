"""The `score` command."""

import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from foreband.cli.flags import Config, EventFile, Report, TableFlags, flag
from foreband.cli.printing import print_table, wrapped

if TYPE_CHECKING:
    from foreband.evaluation.published.result import Scorecard

_MOST_ROWS = 12


@dataclass
class ActualsFlags(TableFlags):
    """The file of readings, and the flags that say how to read it."""

    file: Annotated[
        Path | None,
        flag("The readings that came true, as a file or a folder.", "FILE", "--actuals"),
    ] = None  # type: ignore[assignment]


@dataclass
class ReadingFlags:
    """The settings that turn readings into the steps that were forecast."""

    config: Config = None
    timezone: Annotated[
        str | None, flag("The time zone of days and months, and of times that state none.", "ZONE")
    ] = None
    step: Annotated[
        str | None, flag("The forecasts' step, if the readings come faster.", "STEP")
    ] = None
    aggregate: Annotated[
        str | None, flag("Combine the readings within a step by mean, sum, last or hold.", "HOW")
    ] = None
    cumulative: Annotated[
        bool | None, flag("Each reading is a meter's running total.", None, "--cumulative")
    ] = None
    absent: Annotated[
        str | None, flag("What a step with no reading means (default gap).", "gap|zero|hold")
    ] = None
    min: Annotated[float | None, flag("No naive forecast goes below this.", "VALUE")] = None
    max: Annotated[float | None, flag("No naive forecast goes above this.", "VALUE")] = None


def score(
    actuals: ActualsFlags,
    reading: ReadingFlags,
    forecasts: Annotated[
        Path | None,
        Argument(metavar="[FORECASTS]", help="A file from --out, JSON lines, or a folder of them."),
    ] = None,
    archive: Annotated[
        str | None, flag("Score the forecasts and readings in this archive.", "URL_OR_PATH")
    ] = None,
    rival: Annotated[
        list[str] | None,
        flag(
            "Someone else's forecasts. Its own options follow it, as in "
            "acme=vendor.csv,timezone=UTC. Repeatable.",
            "[NAME=]FILE",
        ),
    ] = None,
    month: Annotated[str | None, flag("Score this month's targets.", "YYYY-MM|last")] = None,
    start: Annotated[str | None, flag("Leave out earlier targets.", "TIME", "--from")] = None,
    end: Annotated[str | None, flag("Leave out targets from this time on.", "TIME", "--to")] = None,
    series: Annotated[
        list[str] | None, flag("Score this series, or those like pv-*. Repeatable.", "NAME")
    ] = None,
    kind: Annotated[
        str | None, flag("Score only this kind. Default: each apart.", "schedules|forecasts")
    ] = None,
    events: EventFile = None,
    out: Annotated[Path | None, flag("Write every score, as CSV, xlsx or Parquet.", "FILE")] = None,
    report: Report = None,
) -> None:
    """Score the forecasts that were published, beside naive forecasts and rivals.

    \b
    foreband score forecasts.parquet --actuals load.csv --rival vendor.csv --report scores.html
    foreband score --archive archive.db --month last --out scores.csv
    """
    from foreband.api.scoring import score_sources
    from foreband.evaluation.published.run import Selection
    from foreband.schemas.settings import load_settings
    from foreband.stream.groups import Groups
    from foreband.tables.rivals import Rival
    from foreband.training.data.declared import read_declared

    groups = Groups.of(load_settings(**asdict(reading)), from_models=False)
    result = score_sources(
        forecasts,
        archive,
        actuals.read if actuals.file else None,
        [Rival.parse(each) for each in rival or ()],
        groups,
        lambda zoned: read_declared(events, zoned, None, actuals.date_order),
        Selection(kind, series or (), month, start, end),
        out,
        report,
        [actuals.file, reading.config, events],
    )
    print_scorecard(result)


def print_scorecard(result: "Scorecard") -> None:
    """Print each kind's verdict and main scores, and say on stderr what was scored."""
    for number, scored in enumerate(result.kinds):
        print("\n" * bool(number) + scored.title, *map(wrapped, scored.verdict), "", sep="\n")
        print_table(scored.headline)
        print(wrapped(scored.legend))
        if len(months := scored.beside("month")) > 1:
            print(f"\nBy month{f', the last {_MOST_ROWS}' * (len(months) > _MOST_ROWS)}")
            print_table(months.tail(_MOST_ROWS))
        if len(series := scored.beside("series")) > 1:
            more = f", {_MOST_ROWS} of {len(series):,}. --out FILE writes them all"
            print(f"\nBy series, the worst first{more * (len(series) > _MOST_ROWS)}")
            print_table(series.head(_MOST_ROWS))
    sys.stdout.flush()
    print("", *map(wrapped, result.notes), sep="\n", file=sys.stderr)
