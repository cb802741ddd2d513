"""The rates at which compensation and calibration learn. One set serves every series."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Chosen with benchmarks/tune.py, on rows from before every test period."""

    ridge: float = 3.0
    overlap: float = 0.3
    memory: float = 1.0
    robust: float = 0.5
    average: float = 0.5
    phase: float = 0.4
    offset: float = 0.002
    """How far a miss moves one quantile, in widths."""
    stretch: float = 0.02
    """How far a miss moves the logarithm of the width."""
    surge: float = 0.0
    surge_fade: float = 0.9
