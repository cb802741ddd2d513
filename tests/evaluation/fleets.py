"""A small fleet whose series do not keep step, and what must not change with its shards."""

import numpy as np
import pandas as pd

from tests.frames import heated_load

LINEAR = '[inputs]\nanchor = "mean"\n[model]\nkind = "linear"'
TEST_FROM = "2024-03-24"


def ragged_fleet():
    """Long, with a temperature each. The clock changes in Paris on 31 March, in the test.

    `late` begins after that, `gone` ends before the test, `ends` within it, and `zero` is idle.
    """
    spans = {
        "a": (0, 800),
        "ends": (0, 600),
        "gone": (0, 300),
        "late": (760, 800),
        "zero": (0, 800),
    }
    frames = []
    for seed, (name, span) in enumerate(spans.items()):
        frame = heated_load(800, seed).shift(freq="61D").iloc[slice(*span)]
        frames.append(frame.assign(meter=name, load=frame["load"] * (4 - seed)))
    frames[0].iloc[550:560, 0] = np.nan
    return pd.concat(frames)


COLUMNS = {"series_column": "meter", "target": "load", "known": "temperature"}


def assert_same(ours, theirs, **tolerance):
    assert ours.summary == theirs.summary
    for name in ("scores", "forecasts", "totals", "levels", "misses", "stages", "weights"):
        pd.testing.assert_frame_equal(
            getattr(ours, name), getattr(theirs, name), obj=name, **tolerance
        )
