"""Turn a DataFrame into the reader's cells."""

import pandas as pd

from foreband.schemas.errors import DataError


def cells_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with column names as text, and with its rows numbered from 1.

    An index that is named, or is not integers, becomes a column. Periods become their start times.
    Raises DataError if the frame is empty.
    """
    if frame.empty:
        raise DataError("the table has no rows")
    index = frame.index
    if any(index.names) or not pd.api.types.is_integer_dtype(index):
        frame = frame.reset_index(allow_duplicates=True)
    names = [" ".join(map(str, c)).strip() if isinstance(c, tuple) else str(c) for c in frame]
    cells = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row")).set_axis(names, axis=1)
    for at, dtype in enumerate(cells.dtypes):
        if isinstance(dtype, pd.PeriodDtype):
            cells.isetitem(at, cells.iloc[:, at].dt.start_time)
        elif pd.api.types.is_object_dtype(dtype):
            column = cells.iloc[:, at]
            is_plain = pd.api.types.infer_dtype(column) in ("string", "date")
            cells.isetitem(at, column.infer_objects() if is_plain else column.map(_scalar))
    return cells


def _scalar(cell: object) -> object:
    """Turn a list or the like into text, which is then refused or left out as no number."""
    return cell if pd.api.types.is_scalar(cell) else str(cell)
