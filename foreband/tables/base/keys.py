"""Sort and match rows by integer keys that stand for their series and times."""

import numpy as np
import pandas as pd

from foreband.tables.base.cells import Codes, Integers, Mask


def ranks(values: Integers) -> tuple[Integers, Integers]:
    """Return each value's dense rank from 0, as [rows], and the distinct values, ascending."""
    if (values[1:] >= values[:-1]).all():  # hashing is slow where most are distinct
        is_new = _changes(values)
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


def stable_order(key: Integers) -> Integers:
    """Return the stable argsort of the non-negative `key`, which may be overwritten."""
    bits = len(key).bit_length()
    if int(key.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(key, kind="stable")
    # A sort is several times faster than an argsort, so each key carries its row in its low bits.
    key <<= bits
    key |= np.arange(len(key), dtype=np.min_scalar_type(-len(key)))
    key.sort()
    key &= (1 << bits) - 1
    return key


def count_repeats(key: Integers) -> int:
    """Count the rows whose key equals that of an earlier row."""
    return len(key) - int(np.count_nonzero(_changes(np.sort(key))))


def repeats(key: Integers) -> tuple[Mask, Mask]:
    """Return two masks [rows]: the rows that repeat an earlier key, and all that share a key."""
    again, shared = np.zeros((2, len(key)), dtype=bool)
    if count_repeats(key):
        order = stable_order(key.copy())
        later = np.flatnonzero(~_changes(key[order]))
        again[order[later]] = shared[order[later]] = shared[order[later - 1]] = True
    return again, shared


def _changes(ascending: Integers) -> Mask:
    """Return a mask of the first value in each run of equal ones."""
    is_new = np.ones(len(ascending), dtype=bool)
    np.not_equal(ascending[1:], ascending[:-1], out=is_new[1:])
    return is_new
