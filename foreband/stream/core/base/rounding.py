"""Rounds forecasts to the digits that matter, which halves the size of a message."""

import math

import numpy as np

from foreband.arrays import Floats
from foreband.jit import kernel, routine

DIGITS = 5
"""The number of digits that are kept below the first digit of a series' resolution."""


@routine
def decimals_of(resolution: float) -> float:
    """Return the number of decimal places to publish, which is negative for a large resolution."""
    return float(DIGITS - np.floor(np.log10(resolution)))


@routine
def round_value(value: float, decimals: float, power: float) -> float:
    """Round to `decimals` places. `power` is 10 ** abs(decimals), which is exact in binary."""
    if decimals < 0:
        return float(np.rint(value / power) * power)
    return float(np.rint(value * power) / power) if abs(value) * power < 1e15 else value


def rounded(values: Floats, resolution: Floats) -> Floats:
    """Return `values` [lines, ...], each line with the digits that its `resolution` calls for."""
    shape = len(values), math.prod(values.shape[1:])
    lines = np.array(values.reshape(shape), np.float64, order="C")
    _round_lines(lines, np.array(resolution, np.float64).ravel())
    return lines.reshape(values.shape) + 0.0  # which turns -0.0 into 0.0


@kernel
def _round_lines(lines: Floats, resolution: Floats) -> None:
    for n in range(len(lines)):
        decimals = decimals_of(resolution[n])
        for k in range(lines.shape[1]):
            lines[n, k] = round_value(lines[n, k], decimals, 10.0 ** abs(decimals))
