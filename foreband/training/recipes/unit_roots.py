"""Testing channels for unit roots, to tell which a regression should take as differences."""

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.methods.dickey_fuller import has_unit_root
from foreband.training.recipes.task import Task


def unit_roots(task: Task, rows: Integers, covariates: list[int]) -> list[bool]:
    """Return whether the series, and then each of `covariates`, has a unit root over `rows`.

    `covariates` are indices into the settings' covariates. With several series, the one with the
    most rows is tested.
    """
    return [has_unit_root(each) for each in _histories(task, rows, covariates)]


def _histories(task: Task, rows: Integers, covariates: list[int]) -> list[Floats]:
    """Return each channel's values at the origins of the longest series, in its own units."""
    examples = task.examples
    rows = rows[examples.series[rows] == np.bincount(examples.series[rows]).argmax()]
    series = examples.centre[rows] + examples.scale[rows] * examples.inputs["window"][rows, 0, -1]
    newest = [
        examples.inputs["covariates"][rows, k, :, task.builder.window - 1] for k in covariates
    ]
    return [series, *(each[each[:, 1] > 0, 0].astype(np.float64) for each in newest)]
