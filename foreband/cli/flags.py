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


Config = Annotated[Path | None, flag("Settings in TOML. Variables and flags override it.", "FILE")]
Model = Annotated[str | None, flag("The model, which is named after its recipe.", "RECIPE")]
GroupName = Annotated[str | None, flag("Use the settings of this group.", "NAME")]
Repository = Annotated[Path | None, flag("The model repository.", "DIR")]


@dataclass
class GridFlags:
    """The flags for the settings file, the time grid and the covariates."""

    config: Config = None
    step: Annotated[str | None, flag("Such as 15min, 1h, 1d, 1bd (trading day), 1mo.", "STEP")] = (
        None
    )
    timezone: Annotated[str | None, flag("Of the calendar, and of times with none.", "ZONE")] = None
    known: Annotated[list[str] | None, flag("A covariate known ahead. Repeatable.", "COLUMN")] = (
        None
    )
    past: Annotated[list[str] | None, flag("A covariate known only so far.", "COLUMN")] = None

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
        return load_settings(
            **{name: None if value == [] else value for name, value in more.items()}
        )


Device = Annotated[str | None, flag("Train on: cpu (default), auto, cuda or cuda:N.", "NAME")]
Every = Annotated[str | None, flag("Also retrain this often, such as 7d.", "TIME")]


def given(**flags: Any) -> dict[str, Any]:
    """Return only the flags that the user gave, which are those that are not None."""
    return {name: value for name, value in flags.items() if value is not None}


@dataclass
class ForecastFlags(GridFlags):
    """The flags that define a forecast, such as its horizon, its intervals and its limits."""

    horizon: Annotated[int | None, flag("Steps to forecast (default 24).", "N")] = None
    coverages: Annotated[
        list[float] | None, flag("Of an interval, such as 0.9. Repeatable.", "SHARE", "--coverage")
    ] = None
    country: Annotated[str | None, flag("For holidays, such as FR or AU-VIC.", "CODE")] = None
    min: Annotated[float | None, flag("A physical lower limit.", "VALUE")] = None
    max: Annotated[float | None, flag("A physical upper limit.", "VALUE")] = None
    calibrator: Annotated[str | None, flag("tracker, split, cqr, aci, pid or none.", "NAME")] = None
    cumulative: Annotated[bool | None, flag("Readings are a register.", None, "--cumulative")] = (
        None
    )
    absent: Annotated[str | None, flag("What a step with no reading is.", "gap|zero|hold")] = None
    cleaning: Annotated[
        bool | None, flag("Keep outliers out (the default).", None, "--cleaning/--no-cleaning")
    ] = None
    repository: Repository = None


@dataclass
class OperatorFlags:
    """The flags for what grid operators add: schedules, totals, scenarios and a hierarchy."""

    gate: Annotated[
        list[str] | None, flag("Local time at which to schedule the next day. Repeatable.", "HH:MM")
    ] = None
    totals: Annotated[bool | None, flag("Add the sum and the peak.", None, "--totals")] = None
    scenarios: Annotated[int | None, flag("Add so many whole paths.", "N")] = None
    hierarchy: Annotated[Path | None, flag("Rows of parent,child, to reconcile.", "FILE")] = None


@dataclass
class StreamFlags(OperatorFlags):
    """The flags of the commands that forecast a stream, such as `serve` and `pipe`."""

    reissue_when_late: Annotated[
        bool | None,
        flag("Forecast at each step while a meter is late.", None, "--reissue-when-late"),
    ] = None
    reissue_on_change: Annotated[
        float | None, flag("Revise once covariates move it by this share of its width.", "SHARE")
    ] = None
    model: Model = None
    triton: Annotated[
        str | None, flag("Triton's gRPC ports; else in process.", "HOST:PORT,...")
    ] = None
    unit: Annotated[str | None, flag("Copied into each forecast, such as MW.", "TEXT")] = None
    aggregate: Annotated[str | None, flag("For fast readings: mean, sum, last or hold.", "HOW")] = (
        None
    )


TimeUnit = Annotated[str | None, flag("Of times given as numbers: s, ms, us or ns.", "UNIT")]


@dataclass
class KafkaFlags:
    """The flags that say where the brokers are, and how the topics are named."""

    brokers: Annotated[str | None, flag("Kafka (default 127.0.0.1:9092).", "HOST:PORT")] = None
    prefix: Annotated[str | None, flag("Of the topics' names (default foreband).", "NAME")] = None


@dataclass
class FileFlags:
    """The input file, and the flags that say how to read it."""

    file: Annotated[Path, Argument(metavar="FILE", help="CSV, gzip, Parquet, xlsx or a folder.")]
    target: Annotated[list[str] | None, flag("A series. Repeatable; default all.", "COLUMN")] = None
    time: Annotated[
        str | None, flag("One column, DATE,CLOCK or YEAR,MONTH,DAY,HOUR.", "COLUMN")
    ] = None
    series_column: Annotated[str | None, flag("Names the series in a long table.", "COLUMN")] = None
    label: Annotated[str | None, flag("Which end of a step its time names.", "start|end")] = None
    date_order: Annotated[str | None, flag("Where dates are ambiguous.", "dmy|mdy|ymd")] = None
    decimal: Annotated[str | None, flag("Where numbers are ambiguous.", ".|,")] = None
    missing: Annotated[list[str] | None, flag("A cell that means no value.", "TEXT")] = None
    encoding: Annotated[str | None, flag("Such as cp1252.", "NAME")] = None
    sheet: Annotated[str | None, flag("Of a workbook.", "NAME")] = None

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
        options |= {
            name: getattr(settings, name) for name in ("known", "past", "timezone", "cumulative")
        }
        return nixtla.completed(ReadOptions(**options), nixtla.header_of(self.file))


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
