"""What a user can say about a table. Each field is a command-line flag of the same name."""

import codecs
from dataclasses import dataclass
from typing import Literal
from zoneinfo import ZoneInfo

from foreband.schemas.errors import DataError
from foreband.schemas.step import Step

_CHOICES = {"label": ("start", "end"), "date_order": ("dmy", "mdy", "ymd"), "decimal": (".", ",")}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Whatever is left unsaid is taken from the table itself."""

    targets: tuple[str, ...] = ()
    """The columns to forecast; by default, every numeric column that is not a covariate."""
    known: tuple[str, ...] = ()
    past: tuple[str, ...] = ()
    time: str | None = None
    """The time column, or the columns that make up the time, joined by commas."""
    series_column: str | None = None
    label: Literal["start", "end"] | None = None
    """Which end of its interval a time names."""
    cumulative: bool = False
    """The values are a register's. It is read at an instant, so its times are never moved."""
    timezone: str = "UTC"
    """The zone of times that carry none, and of the calendar for steps of a day or more."""
    step: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str, ...] = ()
    """Cells that mean "no value", besides the usual markers."""
    encoding: str | None = None
    sheet: str | None = None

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
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise DataError(f"--timezone {name!r} is unknown; use a name like Europe/Paris") from None
