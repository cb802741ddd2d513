"""Checks of input that several studies share."""

from datetime import datetime

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError, SettingsError
from foreband.tables import parse_time

_TEST_SHARE = 0.25


def finite(values: pd.Series) -> pd.Series:
    """Return the column as floats, with NaN for a missing value.

    Raises `DataError` if the column is not numeric or holds an infinity.
    """
    is_numeric = pd.api.types.is_numeric_dtype(values)
    if not is_numeric or np.isinf(values.astype(float)).any():
        raise DataError(f"{values.name!r} must hold finite numbers; leave other cells empty")
    return values.astype(float)


def first_tested(index: pd.Index, test_from: str | datetime | None) -> int:
    """Return the position in the ascending `index` at which the test period starts.

    That is the first row at or after `test_from`. By default, the last 25% of the rows are tested.
    Raises `SettingsError` if `test_from` is given and the index does not hold times.
    """
    if test_from is None:
        return round(len(index) * (1 - _TEST_SHARE))
    if not isinstance(index, pd.DatetimeIndex):
        raise SettingsError("test_from needs a series whose index holds times")
    time = parse_time(str(test_from))
    # A time with no UTC offset is compared by the local clock. It cannot be parsed in the index's
    # zone, which may have no name. A time has an offset if the default zone makes no difference.
    has_offset = time == parse_time(str(test_from), "Etc/GMT-1")
    if has_offset and index.tz is not None:
        return int((index < time).sum())
    return int((index.tz_localize(None) < time.tz_localize(None)).sum())
