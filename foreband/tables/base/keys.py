"""Make integer keys that stand for the series and times of rows, to sort and match them by."""

import numpy as np
import pandas as pd

from foreband.tables.base.cells import Codes, Integers


def ranks(values: Integers) -> tuple[Integers, Integers]:
    """Return each value's dense rank from 0, as [rows], and the distinct values, ascending."""
    if len(values) and (values[1:] >= values[:-1]).all():  # hashing is slow where most are distinct
        is_new = np.append(True, values[1:] != values[:-1])
        return np.cumsum(is_new) - 1, values[is_new]
    codes, distinct = pd.factorize(values, sort=True, size_hint=1024)
    return codes, distinct


def paired(major: Codes, minor: Codes) -> Integers:
    """Combine two codes into one key that sorts by `major` and then by `minor`.

    Both must count from 0 with few numbers unused, so that the key fits in 64 bits.
    """
    key = np.multiply(major, int(minor.max(initial=0)) + 1, dtype=np.int64)
    key += minor
    return key


def count_repeats(key: Integers) -> int:
    """Count the rows whose key equals that of an earlier row."""
    ascending = np.sort(key)
    return int(np.count_nonzero(ascending[1:] == ascending[:-1]))
