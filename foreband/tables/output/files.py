"""Write results to CSV or Parquet files, and check beforehand that they can be written."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path

import pandas as pd
from pandas.io.common import get_handle

from foreband.schemas.errors import DataError

_TIME = "%Y-%m-%dT%H:%M:%SZ"
_PASSED_OVER = re.compile(r"\..*|_[^=]*")
"""Names of files and folders that the reader leaves out."""


def check_writable(*paths: Path | None, inputs: Iterable[Path | None]) -> None:
    """Raise DataError if a result could not be written, so that a command fails before its work.

    No result may replace one of the `inputs`, or another result. Nor may it go into an input
    folder, since the next read would take it for data. Any path that is None is ignored.
    """
    named = list(filter(None, paths))
    if len({os.path.realpath(path) for path in named}) < len(named):
        raise DataError(f"--out and --report both name {named[0]}; give each its own file")
    read = [source for source in inputs if source and os.access(source, os.R_OK)]
    for path in named:
        if os.access(path, os.F_OK) and any(map(path.samefile, read)):
            raise DataError(f"writing {path} would replace the input; choose another name")
        for folder in filter(Path.is_dir, read):
            if _lies_in(path, folder):
                raise DataError(
                    f"{path} would be read as part of the input {folder} next time; "
                    "write it outside that folder"
                )
        if path.is_dir() or not os.access(path.absolute().parent, os.W_OK):
            raise DataError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )


def _lies_in(path: Path, folder: Path) -> bool:
    """Return whether a read of `folder` would come upon `path`, or the file that it links to."""
    places = Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))
    top = os.path.realpath(folder)
    within = (place.relative_to(top) for place in places if place.is_relative_to(top))
    return any(not any(map(_PASSED_OVER.fullmatch, each.parts)) for each in within)


@contextmanager
def writing(path: str | Path) -> Iterator[Path]:
    """Yield `path`, and turn an OSError in the block into a DataError that names it."""
    try:
        yield Path(path)
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from None


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Write a frame without its index: as CSV if the name contains ".csv", else as Parquet."""
    write_frames([frame], path)


def write_frames(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write several frames as `write_frame` would write them joined, one at a time.

    They must have the same columns and types.
    """
    with writing(path):
        (_write_csv if ".csv" in path.name.lower() else _write_parquet)(parts, path)


def with_same_columns(sources: Iterable[Iterator[pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """Yield the frames of each source in turn, with a blank column for any that only others have.

    The frames of any one source must have the same columns and types.
    """
    begun = [(first, rest) for rest in sources if (first := next(rest, None)) is not None]
    types = {name: kind for first, _ in begun for name, kind in first.dtypes.items()}
    for first, rest in begun:
        for frame in chain([first], rest):
            lacking = {name: kind for name, kind in types.items() if name not in frame}
            blanks = {name: pd.Series(None, frame.index, kind) for name, kind in lacking.items()}
            yield frame.assign(**blanks)[list(types)]


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        file, writer = stack.enter_context(path.open("wb")), None
        for part in parts:
            table = pa.Table.from_pandas(part, preserve_index=False)
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema))
            writer.write_table(table)


def _write_csv(parts: Iterable[pd.DataFrame], path: Path) -> None:
    # Opened as `to_csv` would, so that an ending such as .gz or .zip gives one compressed file.
    with get_handle(path, "w", encoding="utf-8", compression="infer") as opened:
        for number, part in enumerate(parts):
            safe = part.set_axis(range(part.shape[1]), axis=1)
            for place, cells in safe.items():
                if isinstance(cells.dtype, pd.DatetimeTZDtype):
                    safe[place] = _as_utc_text(cells)
                elif cells.dtype.kind == "O":
                    safe[place] = cells.map(
                        lambda cell: as_text(cell) if isinstance(cell, str) else cell
                    )
            header = False if number else [as_text(str(name)) for name in part.columns]
            safe.to_csv(opened.handle, header=header, index=False, date_format=_TIME)


def _as_utc_text(times: pd.Series) -> pd.Series:
    # Forecasts repeat each time over and over, and to format one is slow.
    codes, distinct = pd.factorize(times.dt.tz_convert("UTC"))
    return pd.Series(distinct.strftime(_TIME).array.take(codes, allow_fill=True), times.index)


def as_text(name: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
