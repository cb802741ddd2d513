"""The flags that several commands share.

Related flags are the fields of a dataclass, called a set of flags. A command takes a whole set as
one argument, and `with_flags` presents its fields to Typer as separate options. A flag that was not
given is None, so that it does not override the settings file or the environment.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from foreband.schemas.errors import DataError

if TYPE_CHECKING:
    from foreband.schemas.forecast_settings import ForecastSettings
    from foreband.schemas.settings import Settings
    from foreband.tables import ReadOptions, Table


def flag(help: str, metavar: str | None = None, *names: str) -> Any:
    """Return a Typer option with its help text and the placeholder for its value.

    `names` replace the name that Typer derives from the parameter. The default is not shown, so the
    help text should give it.
    """
    return Option(*names, help=help, metavar=metavar, show_default=False)


Config = Annotated[
    Path | None,
    flag("A TOML file of settings. Environment variables and flags override it.", "FILE"),
]
Model = Annotated[str | None, flag("The model, which is usually named after its recipe.", "NAME")]
OnlyGroup = Annotated[str | None, flag("Take only the series of this group.", "NAME")]
Seed = Annotated[int, flag("The same seed gives the same model (default 0).", "N")]
TrainFrom = Annotated[str | None, flag("Leave out earlier rows.", "TIME")]
Delay = Annotated[str | None, flag("With --gate: how late readings arrive.", "DURATION")]
Report = Annotated[Path | None, flag("Write a self-contained HTML page.", "FILE")]
EventFile = Annotated[
    Path | None,
    flag("A table of events, with the columns series, kind, from and to.", "FILE"),
]
Jobs = Annotated[int | None, flag("Threads to replay on. Default: one a core.", "N")]
Repository = Annotated[Path | None, flag("The model repository.", "DIR")]


@dataclass
class GridFlags:
    """The flags for the settings file, the time grid and the covariates."""

    config: Config = None
    step: Annotated[
        str | None,
        flag("The time between readings, such as 15min, 1h, 1d, 1bd (weekdays) or 1mo.", "STEP"),
    ] = None
    timezone: Annotated[
        str | None, flag("The time zone of the calendar, and of times that state none.", "ZONE")
    ] = None
    known: Annotated[
        list[str] | None, flag("A covariate whose future values are known. Repeatable.", "COLUMN")
    ] = None
    past: Annotated[
        list[str] | None,
        flag("A covariate that is known only up to the present. Repeatable.", "COLUMN"),
    ] = None

    def settings(self, *others: Any, **more: Any) -> "Settings":
        """Load the settings from the file, the environment and the flags, each overriding the last.

        The flags are this set, the `others` sets, and single settings in `more`. Raises
        `SettingsError` if the result is invalid.
        """
        from foreband.schemas.manifest import model_name
        from foreband.schemas.settings import load_settings

        for flags in (self, *others):
            more |= asdict(flags)
        if more.get("model"):
            more["model"] = model_name(more["model"])
        if more.get("members"):
            more["members"] = [model_name(member) for member in more["members"]]
        return load_settings(
            **{name: None if value == [] else value for name, value in more.items()}
        )


class Server(StrEnum):
    """The kinds of Triton server for which a version's config.pbtxt can be written."""

    local = "local"
    gpu = "gpu"


ServerFlag = Annotated[
    Server | None, flag("The Triton to write config.pbtxt for. Default: as before, or local.")
]
Device = Annotated[
    str | None, flag("The device to train on: cpu (default), auto, cuda or cuda:N.", "NAME")
]
Every = Annotated[str | None, flag("Retrain this often, such as 30d, or never.", "TIME")]


def given(**flags: Any) -> dict[str, Any]:
    """Return only the flags that the user gave, which are those that are not None."""
    return {name: value for name, value in flags.items() if value is not None}


@dataclass
class ForecastFlags(GridFlags):
    """The flags that define a forecast, such as its horizon, its intervals and its limits."""

    horizon: Annotated[int | None, flag("The number of steps to forecast (default 24).", "N")] = (
        None
    )
    coverages: Annotated[
        list[float] | None,
        flag("The coverage of an interval, such as 0.9. Repeatable.", "SHARE", "--coverage"),
    ] = None
    country: Annotated[
        str | None, flag("Use this country's public holidays, such as FR or AU-VIC.", "CODE")
    ] = None
    min: Annotated[float | None, flag("A physical limit that no forecast goes below.", "VALUE")] = (
        None
    )
    max: Annotated[float | None, flag("A physical limit that no forecast goes above.", "VALUE")] = (
        None
    )
    calibrator: Annotated[
        str | None,
        flag(
            "The calibration method: tracker (default), split, cqr, aci, pid or none.",
            "NAME",
        ),
    ] = None
    cumulative: Annotated[
        bool | None, flag("Each reading is a meter's running total.", None, "--cumulative")
    ] = None
    absent: Annotated[
        str | None,
        flag(
            "Treat a step with no reading as unknown (default), 0 or the last value.",
            "gap|zero|hold",
        ),
    ] = None
    cleaning: Annotated[
        bool | None,
        flag(
            "Hide outliers and stuck readings from the model (the default).",
            None,
            "--cleaning/--no-cleaning",
        ),
    ] = None
    members: Annotated[
        list[str] | None,
        flag(
            "Add a model to the ensemble: its name, such as chronos-2, column:COLUMN or "
            "FILE.py:CLASS. Repeatable.",
            "NAME",
            "--member",
        ),
    ] = None
    context: Annotated[
        int | None, flag("The history that a pretrained model reads (default 2048).", "STEPS")
    ] = None
    ask_every: Annotated[
        int | None,
        flag("Ask a pretrained model so often (default a quarter of the horizon).", "STEPS"),
    ] = None
    repository: Repository = None


@dataclass
class OperatorFlags:
    """The flags for what grid operators add, such as schedules, limits and a hierarchy."""

    gate: Annotated[
        list[str] | None, flag("Forecast the next day at this local time. Repeatable.", "HH:MM")
    ] = None
    totals: Annotated[
        bool | None, flag("Also forecast the sum and the peak over the targets.", None, "--totals")
    ] = None
    scenarios: Annotated[int | None, flag("Add this many sample paths to each forecast.", "N")] = (
        None
    )
    hierarchy: Annotated[
        Path | None, flag("Make forecasts add up, by this file of parent,child rows.", "FILE")
    ] = None
    capacities: Annotated[
        Path | None, flag("Warn of overloads, by this file of series,capacity rows.", "FILE")
    ] = None
    unit: Annotated[str | None, flag("A unit for messages and charts, such as MW.", "TEXT")] = None


@dataclass
class StreamFlags(OperatorFlags):
    """The flags of the commands that forecast a stream, such as `serve` and `pipe`."""

    reissue_when_late: Annotated[
        bool | None,
        flag("Forecast at each step while a meter is late.", None, "--reissue-when-late"),
    ] = None
    reissue_on_change: Annotated[
        float | None,
        flag("Revise a forecast if new covariates move it by this share of its interval.", "SHARE"),
    ] = None
    model: Model = None
    triton: Annotated[
        str | None,
        flag("Triton's gRPC addresses. Without them, models run in this process.", "HOST:PORT,..."),
    ] = None
    aggregate: Annotated[
        str | None, flag("Combine the readings within a step by mean, sum, last or hold.", "HOW")
    ] = None


TimeUnit = Annotated[
    str | None, flag("The unit of times that are numbers: s, ms, us or ns.", "UNIT")
]


@dataclass
class KafkaFlags:
    """The flags that say where the brokers are, and how the topics are named."""

    brokers: Annotated[
        str | None, flag("The Kafka brokers' addresses (default 127.0.0.1:9092).", "HOST:PORT")
    ] = None
    prefix: Annotated[
        str | None, flag("The prefix of the topics' names (default foreband).", "NAME")
    ] = None


@dataclass
class TableFlags:
    """The input file, and the flags that say how to read it."""

    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A CSV, gzip, Parquet or xlsx file, or a folder of them."),
    ]
    target: Annotated[
        list[str] | None, flag("A column to use as a series (default all). Repeatable.", "COLUMN")
    ] = None
    time: Annotated[
        str | None,
        flag("The time column, or several, as DATE,CLOCK or YEAR,MONTH,DAY,HOUR.", "COLUMN"),
    ] = None
    series_column: Annotated[
        str | None, flag("The column that names each row's series, in a long table.", "COLUMN")
    ] = None
    label: Annotated[
        str | None,
        flag("Say whether a row's time is the start or the end of its step.", "start|end"),
    ] = None
    date_order: Annotated[
        str | None, flag("The order of day, month and year, if dates are ambiguous.", "dmy|mdy|ymd")
    ] = None
    decimal: Annotated[str | None, flag("The decimal mark, if numbers are ambiguous.", ".|,")] = (
        None
    )
    missing: Annotated[
        list[str] | None,
        flag("A text that marks a missing value, such as -9999. Repeatable.", "TEXT"),
    ] = None
    encoding: Annotated[
        str | None, flag("The text encoding, such as cp1252. By default it is detected.", "NAME")
    ] = None
    sheet: Annotated[str | None, flag("The sheet to read from an xlsx workbook.", "NAME")] = None

    def read(self, settings: "ForecastSettings") -> "Table":
        """Read the file with these flags and `settings`, or raise `DataError`."""
        from foreband.tables import read_table

        return read_table(self.file, self.options(settings))

    def options(self, settings: "ForecastSettings") -> "ReadOptions":
        """Combine these flags and `settings` into the reader's options.

        Unless the user set the step, the reader infers it. A file with Nixtla's columns
        (`unique_id`, `ds` and `y`) needs no flags to name them, so this looks at the file's header.
        """
        from foreband.tables import ReadOptions
        from foreband.training.data import nixtla

        options = asdict(self)
        del options["file"]
        options["targets"] = tuple(options.pop("target") or ())
        options["missing"] = tuple(self.missing or ())
        options["step"] = settings.step if "step" in settings.model_fields_set else None
        options["known"] = settings.published_ahead
        options |= {name: getattr(settings, name) for name in ("past", "timezone", "cumulative")}
        options["covariates"] = tuple(options.get("covariates") or ())
        options["all_known"] = settings.leaves_covariates_open
        return nixtla.completed(ReadOptions(**options), nixtla.header_of(self.file))


@dataclass
class FileFlags(TableFlags):
    """The file of readings with the flags that say how to read it, and any files of covariates."""

    covariates: Annotated[
        list[str] | None,
        flag(
            "A file of covariates, at any step. Its own options follow it, as in "
            "weather.csv,timezone=UTC. Repeatable.",
            "FILE",
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.covariates and not self.file:  # which only the retrainer may leave out
            raise DataError("--covariates needs --history; without it, the topics are read")
        _ = self.paths  # so that a retrainer reports a wrong name now, and not in its first job

    @property
    def paths(self) -> list[Path]:
        """The files to read. Raises DataError if a file of covariates does not exist."""
        if not self.covariates:
            return [self.file]
        from foreband.tables import CovariateSource

        return [self.file, *(Path(CovariateSource.parse(each).name) for each in self.covariates)]


@contextmanager
def rewording_errors(names: dict[str, str]) -> Iterator[None]:
    """Replace each key of `names` by its value in any `DataError` that the block raises.

    This keeps the reader's errors from naming a flag that the user did not give.
    """
    try:
        yield
    except DataError as error:
        message = str(error)
        for theirs, ours in names.items():
            message = message.replace(theirs, ours)
        raise DataError(message) from None


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees each field of its sets of flags as a separate option.

    Typer does not understand a parameter that is a dataclass. The wrapper's signature lists the
    fields in its place, and the wrapper builds the dataclasses again before it calls the command.
    """
    own = inspect.signature(command).parameters
    sets = {
        name: inspect.signature(parameter.annotation).parameters
        for name, parameter in own.items()
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation)
    }

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        for name, fields in sets.items():
            given[name] = own[name].annotation(**{field: given.pop(field) for field in fields})
        command(**given)

    parameters = [parameter for name, parameter in own.items() if name not in sets]
    parameters += [parameter for fields in sets.values() for parameter in fields.values()]
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    gathered.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    return gathered
