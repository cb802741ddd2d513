"""The options by which a user says how to read a table. Each has a command-line flag."""

import codecs
from dataclasses import dataclass
from typing import Literal
from zoneinfo import ZoneInfo

from foreband.schemas.errors import DataError
from foreband.schemas.step import Step

_CHOICES = {"label": ("start", "end"), "date_order": ("dmy", "mdy", "ymd"), "decimal": (".", ",")}


@dataclass(frozen=True)
class ReadOptions:
    """The user's instructions for reading a table. Whatever is not given is inferred from it.

    An unknown zone, encoding or choice raises DataError, and a bad step raises SettingsError.
    """

    targets: tuple[str, ...] = ()
    """The columns to forecast; by default, every numeric column that is not a covariate."""
    known: tuple[str, ...] = ()
    """The columns of covariates that are known in advance, such as a weather forecast."""
    past: tuple[str, ...] = ()
    """The columns of covariates that are known only up to the origin."""
    time: str | None = None
    """The time column, or the columns that make up the time, joined by commas."""
    series_column: str | None = None
    """The column that names each row's series, in a long table."""
    label: Literal["start", "end"] | None = None
    """The end of its interval that a time marks. Ends are moved back by a step."""
    cumulative: bool = False
    """True if the values are a meter's running total.

    It is read at instants, so no time is moved.
    """
    timezone: str = "UTC"
    """The zone of times that carry none, and of the calendar for steps of a day or more."""
    step: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str, ...] = ()
    """The cell values that mean "no value", besides the usual markers such as NA."""
    encoding: str | None = None
    sheet: str | None = None
    available_at: str | None = None
    """The column that says when each row's covariates became known, if it has another name."""
    covariates: tuple[str, ...] = ()
    """Further files of covariates, each as `CovariateSource.parse` takes it."""
    all_known: bool = False
    """True if no covariate is named, so that all columns of numbers in those files are known."""

    def __post_init__(self) -> None:
        check_timezone(self.timezone)
        if self.step is not None:
            Step.parse(self.step)
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                flag = name.replace("_", "-")
                raise DataError(f"--{flag} takes {' or '.join(map(repr, choices))}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise DataError(f"--encoding {self.encoding!r} is unknown; write cp1252") from None


def check_timezone(name: str) -> None:
    """Raise DataError unless `name` is an IANA time zone."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise DataError(f"--timezone {name!r} is unknown; use a name like Europe/Paris") from None
