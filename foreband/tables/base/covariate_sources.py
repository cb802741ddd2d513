"""A file or a DataFrame of covariates, with the options that apply to it alone."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.options import ReadOptions

_OPTIONS = (
    *("timezone", "time", "available_at", "series_column", "label"),
    *("date_order", "decimal", "missing", "encoding", "sheet"),
)
_EITHER_SPELLING = "|".join(name.replace("_", "[-_]") for name in _OPTIONS)


@dataclass(frozen=True, eq=False)
class CovariateSource:
    """A table of covariates that is given beside the readings.

    Raises DataError for an unknown option.
    """

    name: str
    """What notes and errors call it."""
    table: Path | pd.DataFrame
    given: Mapping[str, Any]
    """Its own options, by the names of the fields of `ReadOptions`."""

    def __post_init__(self) -> None:
        if unknown := [name for name in self.given if name not in _OPTIONS]:
            raise DataError(
                f"{self.name}: there is no option {unknown[0]!r}; there are {', '.join(_OPTIONS)}"
            )

    @classmethod
    def parse(cls, text: str) -> "CovariateSource":
        """Parse a file's path, and any options after it. Raises DataError if there is no such file.

        >>> CovariateSource.parse(".,timezone=UTC,time=Date,Hour").given
        {'timezone': 'UTC', 'time': 'Date,Hour'}
        """
        path, *rest = [text] if os.access(text, os.F_OK) else re.split(r",([a-z_-]+)=", text)
        if not os.access(path, os.F_OK):
            raise DataError(f"--covariates: there is no file {path}")
        names = [name.replace("-", "_") for name in rest[::2]]
        return cls(path, Path(path), dict(zip(names, rest[1::2], strict=True)))

    def options(self, readings: ReadOptions) -> ReadOptions:
        """Return the options to read it with. The zone and missing values are the `readings`'."""
        given = {"timezone": readings.timezone, **self.given}
        missing = given.pop("missing", ())
        missing = [missing] if isinstance(missing, str | int | float) else missing
        return ReadOptions(**given, missing=(*readings.missing, *map(str, missing)))

    def reworded(self, message: str) -> str:
        """Return a message of the reader, with this source's name and its options for the flags."""
        message = re.sub(r"; see --target|, or choose columns with --target", "", message)
        message = re.sub(r"--target\b", "the covariate", message)
        message = re.sub(
            rf"--({_EITHER_SPELLING})\b(?: (end|start|[.,](?!\w)|Etc/\S+)| (?='))?",
            lambda flag: f"{flag[1].replace('-', '_')}={flag[2] or ''}",
            message,
        )
        return message if self.name in message else f"{self.name}: {message}"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Reword any DataError that the block raises, and say where an option is written."""
        try:
            yield
        except DataError as error:
            message = self.reworded(str(error))
            if re.search(rf"\b(?:{_EITHER_SPELLING})=", message):
                is_file = isinstance(self.table, Path)
                form = f"{self.name},OPTION=VALUE" if is_file else "(frame, {OPTION: VALUE})"
                message += f" (write {form})"
            raise DataError(message) from None
