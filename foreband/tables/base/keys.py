"""Sorting and matching rows by whole numbers that stand for their series and times."""

import numpy as np
import pandas as pd

from foreband.tables.base.cells import Codes, Integers, Mask


def ranks(values: Integers) -> tuple[Integers, Integers]:
    """The place of each value among the distinct ones [rows], and those, ascending."""
    if (values[1:] >= values[:-1]).all():  # hashing is slow where most are distinct
        is_new = _changes(values)
        return np.cumsum(is_new) - 1, values[is_new]
    codes, distinct = pd.factorize(values, sort=True, size_hint=1024)
    return codes, distinct


def paired(major: Codes, minor: Codes) -> Integers:
    """One key that sorts as the two do. Both are counted from 0, with few numbers unused."""
    key = np.multiply(major, int(minor.max(initial=0)) + 1, dtype=np.int64)
    key += minor
    return key


def stable_order(key: Integers) -> Integers:
    """The rows by ascending `key`, and equal ones as they came. `key` is used up."""
    bits = len(key).bit_length()
    if int(key.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(key, kind="stable")
    # Sorting numbers is several times faster than finding their order, so each carries its row.
    key <<= bits
    key |= np.arange(len(key), dtype=np.min_scalar_type(-len(key)))
    key.sort()
    key &= (1 << bits) - 1
    return key


def count_repeats(key: Integers) -> int:
    """How many rows have the key of an earlier one."""
    return len(key) - int(np.count_nonzero(_changes(np.sort(key))))


def repeats(key: Integers) -> tuple[Mask, Mask]:
    """The rows that have the key of an earlier one, and all rows that share theirs."""
    again, shared = np.zeros((2, len(key)), dtype=bool)
    if count_repeats(key):
        order = stable_order(key.copy())
        later = np.flatnonzero(~_changes(key[order]))
        again[order[later]] = shared[order[later]] = shared[order[later - 1]] = True
    return again, shared


def _changes(ascending: Integers) -> Mask:
    is_new = np.ones(len(ascending), dtype=bool)
    np.not_equal(ascending[1:], ascending[:-1], out=is_new[1:])
    return is_new
