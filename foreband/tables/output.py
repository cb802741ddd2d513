"""Writing results to files."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from foreband.schemas.errors import DataError


def check_writable(*paths: Path | None, inputs: Iterable[Path | None]) -> None:
    """Fail now, and not after minutes of work. No result may replace an input, or another."""
    named = list(filter(None, paths))
    if len({os.path.realpath(path) for path in named}) < len(named):
        raise DataError(f"--out and --report both name {named[0]}; give each its own file")
    read = [source for source in inputs if source and os.access(source, os.R_OK)]
    for path in named:
        if os.access(path, os.F_OK) and any(map(path.samefile, read)):
            raise DataError(f"writing {path} would replace the input; choose another name")
        if path.is_dir() or not os.access(path.absolute().parent, os.W_OK):
            raise DataError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )


@contextmanager
def writing(path: str | Path) -> Iterator[Path]:
    try:
        yield Path(path)
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from None


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """CSV if the name says so, else Parquet."""
    with writing(path):
        if ".csv" not in path.name.lower():
            frame.to_parquet(path, index=False)
            return
        safe = frame.set_axis(range(frame.shape[1]), axis=1)
        for place, cells in safe.items():
            if isinstance(cells.dtype, pd.DatetimeTZDtype):
                safe[place] = cells.dt.tz_convert("UTC")
            elif cells.dtype.kind == "O":
                safe[place] = cells.map(
                    lambda cell: as_text(cell) if isinstance(cell, str) else cell
                )
        header = [as_text(str(name)) for name in frame.columns]
        safe.to_csv(path, header=header, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
