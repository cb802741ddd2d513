"""Planted signals for the regressions on a table."""

import numpy as np

from tests.training.recipes.signals import noise, table


def curved(random, rows):
    """The load rises with the distance of `driver` from zero, two steps later."""
    driver = random.uniform(-2, 2, rows + 2)
    load = 100 + 10 * abs(driver[:-2]) + random.normal(0, 0.5, rows)
    return table(load=load, driver=driver[2:], **noise(random, rows, 1))


def spiky(random, rows):
    """The load is a quadratic of `driver` two steps before, with a few wild readings."""
    driver = random.uniform(-1, 1, rows + 2)
    spikes = 15 * (random.random(rows) < 0.03)
    load = 100 + 10 * driver[:-2] + 6 * driver[:-2] ** 2 + random.normal(0, 0.3, rows) + spikes
    return table(load=load, driver=driver[2:], **noise(random, rows, 1))


def ranging(random, rows):
    """The load follows `driver` two steps later, with noise that is calm and wild by turns."""
    driver = random.normal(size=rows + 2)
    wildness = np.where(np.arange(rows) // 25 % 2, 2.0, 0.2)
    load = 100 + np.convolve(driver[:-2], np.full(6, 2.0))[:rows] + random.normal(0, wildness)
    return table(load=load, driver=driver[2:], **noise(random, rows, 1))
