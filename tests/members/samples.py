"""Models of a user's own, some of which misbehave, and a table on which they can help."""

import sys
import threading

import numpy as np
import pandas as pd

import foreband


def table(hours=1500, future=0):
    """A load that follows the sun, which no history foretells, and a vendor who knows that."""
    random = np.random.default_rng(0)
    times = pd.date_range("2024-01-01", periods=hours + future, freq="h", tz="UTC", name="time")
    sun = random.normal(size=len(times))
    load = 100 + 20 * np.sin(2 * np.pi * times.hour / 24) + 3 * (sun**2 - 1)
    frame = pd.DataFrame({"load": load + random.normal(0, 0.5, len(times)), "sun": sun}, times)
    frame["vendor"] = load + random.normal(0, 0.5, len(times))
    frame.iloc[hours:, 0] = np.nan
    return frame.round(3)


class Physical(foreband.Model):
    def forecast(self, context):
        sun = context.covariates["sun"][-context.horizon :]
        return 100 + 20 * np.sin(2 * np.pi * context.target_times.hour / 24) + 3 * (sun**2 - 1)


class Yesterday:
    def forecast_many(self, contexts):
        return [np.resize(each.history[-24:], each.horizon) for each in contexts]


class Raises:
    def forecast(self, context):
        raise ValueError("no licence")


class Exits:
    def forecast(self, context):
        sys.exit(1)


class Misshapen:
    def forecast(self, context):
        return context.history


class Wordy:
    def forecast(self, context):
        return "tomorrow will be fine"


class Abstains:
    def forecast(self, context):
        return None


class Hangs:
    def __init__(self):
        self.released, self.calls = threading.Event(), 0

    def forecast(self, context):
        self.calls += 1
        self.released.wait(60)
        return context.history[-context.horizon :]
