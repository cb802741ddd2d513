"""Checks of a study's input."""

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError


def finite(values: pd.Series) -> pd.Series:
    """The column as floats, with NaN for a missing value."""
    is_numeric = pd.api.types.is_numeric_dtype(values)
    if not is_numeric or np.isinf(values.astype(float)).any():
        raise DataError(f"{values.name!r} must hold finite numbers; leave other cells empty")
    return values.astype(float)
