"""Writes quantiles as JSON numbers, faster than a general encoder can.

A forecast has been rounded to a known number of decimals, so each number can be written as an
integer with a decimal point inserted. That avoids the search for the shortest text of a float.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.jit import kernel, routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.rounding import decimals_of

_MOST_DIGITS = 15
"""The most digits that are written. A decimal this short is always its float's shortest text."""
_NUMBER_BYTES = _MOST_DIGITS + len("-0.,")
_ZERO, _POINT, _MINUS, _COMMA = b"0.-,"
_ONE, _TWO, _TEN, _HUNDRED = np.array([1, 2, 10, 100], np.uint64)
_PAIRS = np.array([list(b"%02d" % n) for n in range(100)], np.uint8)
_POWERS = 10 ** np.arange(_MOST_DIGITS + 2, dtype=np.uint64)


def write(
    quantiles: Floats, resolutions: Floats, order: Sequence[int], separators: Sequence[bytes]
) -> Iterator[memoryview]:
    """Return one piece of text for each origin of `quantiles` [origins, horizon, levels].

    For each level in `order`, the text has that level's values separated by commas, followed by the
    matching element of `separators`. `resolutions` [origins] sets the number of decimals.

    The text is empty if a value has more digits than expected, as one that was clipped to `min` or
    `max` may. The caller must then use a general encoder.

    >>> quantiles = np.array([[[-0.5, 12.0], [0.025, 1200.25]], [[0, 1], [0, 1 / 3]]])
    >>> [bytes(text) for text in write(quantiles, np.ones(2), [1, 0], [b"|", b";"])]
    [b'12.0,1200.25|-0.5,0.025;', b'']
    """
    pieces = np.frombuffer(b"".join(separators), np.uint8)
    cuts = np.array([0, *accumulate(map(len, separators))])
    room = quantiles.shape[1] * len(order) * _NUMBER_BYTES + len(pieces)
    text, ends = np.empty(len(quantiles) * room, np.uint8), np.zeros(len(quantiles) + 1, np.int64)
    _write(quantiles, resolutions, np.array(order), pieces, cuts, text, ends)
    return map(text.data.__getitem__, map(slice, ends[:-1].tolist(), ends[1:].tolist()))


@kernel
def _write(
    quantiles: Floats,
    resolutions: Floats,
    order: Integers,
    pieces: np.ndarray,
    cuts: Integers,
    text: np.ndarray,
    ends: Integers,
) -> None:
    """Write all origins to the byte array `text`, with origin `n` at `ends[n]:ends[n + 1]`.

    The text that follows the `k`-th list is `pieces[cuts[k]:cuts[k + 1]]`.
    """
    for n in range(len(quantiles)):
        decimals, end = int(clamp(decimals_of(resolutions[n]), 1.0, 1.0 * _MOST_DIGITS)), ends[n]
        for k in range(len(order)):
            end = _write_list(quantiles[n, :, order[k]], decimals, text, end)
            if end < 0:
                break
            for byte in pieces[cuts[k] : cuts[k + 1]]:
                text[end], end = byte, end + 1
        ends[n + 1] = max(end, ends[n])


@routine
def _write_list(values: Floats, decimals: int, text: np.ndarray, end: int) -> int:
    """Write `values` at `text[end:]`, and return the new end, or -1 if one has too many digits."""
    power = float(_POWERS[decimals])
    for value in values:
        whole = np.rint(value * power)
        if not (abs(whole) < _POWERS[_MOST_DIGITS] and whole / power == value):
            return -1
        text[end] = _MINUS
        end += np.signbit(value)
        end += _write_number(np.uint64(abs(whole)), decimals, text[end:])
        text[end], end = _COMMA, end + 1
    return end - 1


@routine
def _write_number(whole: np.uint64, decimals: int, text: np.ndarray) -> int:
    """Write `whole / 10 ** decimals` and return its length.

    Trailing zeros are dropped, but one digit is kept after the point.
    """
    count = decimals + 1
    while whole >= _POWERS[count]:
        count += 1
    point = count - decimals
    _write_digits(_write_digits(whole, text[point + 1 : count + 1]), text[:point])
    text[point] = _POINT
    while count > point + 1 and text[count] == _ZERO:
        count -= 1
    return count + 1


@routine
def _write_digits(whole: np.uint64, text: np.ndarray) -> np.uint64:
    """Fill `text` with the last digits of `whole`, and return the number that the rest form."""
    end = np.uint64(len(text))  # An unsigned index spares numba the check for negative indices.
    while end >= _TWO:
        end, pair, whole = end - _TWO, _PAIRS[whole % _HUNDRED], whole // _HUNDRED
        text[end], text[end + _ONE] = pair[0], pair[1]
    if end:
        text[0], whole = _ZERO + whole % _TEN, whole // _TEN
    return whole
