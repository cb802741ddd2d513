"""Format tables for people to read, in a terminal or on a page."""

import math

import numpy as np
import pandas as pd

_MAX_DECIMALS = 6
_MIN_P_VALUE = 0.0001


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table as text, with a dash for a missing value and equal decimals in a column.

    >>> table = pd.DataFrame({"MAE": [139.42, 375, None], "DM p": [0.25, 1e-30, None]})
    >>> readable(table).to_numpy().tolist()
    [['139.4', '0.2500'], ['375.0', '<0.0001'], ['-', '-']]
    """
    columns = {at: _column(cells) for at, (_, cells) in enumerate(table.items())}
    return pd.DataFrame(columns, table.index).set_axis(table.columns, axis=1)


def number(value: float) -> str:
    """Format a number to four significant digits, or as a whole number from 10,000 to 10^9."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _column(cells: pd.Series) -> list[str]:
    if cells.dtype.kind != "f":
        return [_cell(cell) for cell in cells]
    values = cells.to_numpy(float, na_value=np.nan)
    if str(cells.name).rpartition(" ")[2] in ("p", "q", "p_value") and not (values > 1).any():
        return [f"<{_MIN_P_VALUE}" if 0 <= p < _MIN_P_VALUE else _fixed(p, 4) for p in values]
    decimals = _decimals(values[np.isfinite(values)])
    return [_fixed(value, decimals) for value in values]


def _cell(cell: object) -> str:
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return "-"
    return number(cell) if isinstance(cell, float) else str(cell)


def _decimals(values: np.ndarray) -> int:
    """Choose the decimals that show four digits of the largest value and three of the median.

    One more is added if the values would otherwise be hard to tell apart.
    """
    if (values % 1 == 0).all():
        return 0

    def showing(digits: int, size: float) -> int:
        return digits - 1 - math.floor(math.log10(size))

    sizes = np.abs(values[values != 0])
    usual = max(showing(4, sizes.max()), showing(3, float(np.median(sizes))))
    apart = showing(2, spread) if (spread := np.ptp(values)) else usual
    return min(max(usual, min(apart, usual + 1), 0), _MAX_DECIMALS)


def _fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "-"
    # A value too small for the column's decimals must not look like zero.
    if value and abs(value) < 10**-decimals:
        return f"{value:.2g}"
    return f"{value + 0:.{decimals}f}" if abs(value) < 1e12 else number(value)
