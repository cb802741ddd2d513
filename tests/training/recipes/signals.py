"""Planted signals, by the name that a case gives. Each is a table whose target is `load`."""

import numpy as np
import pandas as pd


def table(step="1h", **columns):
    count = len(columns["load"])
    times = pd.date_range("2024-01-01", periods=count, freq=step, tz="UTC", name="timestamp")
    return pd.DataFrame(columns, times)


def noise(random, rows, count=2):
    return {f"noise_{k}": random.normal(size=rows) for k in range(count)}


def tones(random, rows):
    """Two waves whose periods are not the calendar's."""
    time = np.arange(rows)
    waves = 10 * np.sin(2 * np.pi * time / 9.3) + 5 * np.sin(2 * np.pi * time / 31.7)
    return table(load=100 + waves + random.normal(0, 0.5, rows))


def seasonal(random, rows):
    """A daily shape on a trend, with noise that yesterday's value would repeat."""
    time = np.arange(rows)
    day = 20 * np.sin(2 * np.pi * time / 24) + 8 * np.cos(4 * np.pi * time / 24)
    return table(load=100 + 0.02 * time + day + random.normal(0, 2, rows))


def driven(random, rows):
    """The load follows `driver` two steps later. Two more columns are noise."""
    driver = random.normal(size=rows + 2)
    load = 100 + 10 * driver[:-2] + random.normal(0, 1, rows)
    return table(load=load, driver=driver[2:], **noise(random, rows))
