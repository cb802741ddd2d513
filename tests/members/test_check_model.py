import numpy as np
import pytest

import foreband
from tests.members import samples


def model(forecast):
    return type("Own", (), {"forecast": lambda self, context: forecast(context)})


def last(context):
    return context.history[-context.horizon :]


def overwrites(context):
    context.history[0] = 1
    return last(context)


class Counts:
    calls = 0

    def forecast(self, context):
        self.calls += 1
        return last(context) + self.calls


class Pools:
    def forecast_many(self, contexts):
        return [last(each) + len(contexts) for each in contexts]


def test_sound_models_pass():
    foreband.check_model(samples.Physical(), known=("sun",))
    foreband.check_model(samples.Yesterday, step="15min", horizon=8)
    foreband.check_model("tests.members.samples:Yesterday", step="1mo", horizon=3)


@pytest.mark.parametrize(
    ("faulty", "fault"),
    [
        (samples.Raises, "fails on an ordinary series: no licence"),
        (samples.Misshapen, r"shape \[168\]"),
        (samples.Abstains, "abstains"),
        (samples.Physical, "'sun'"),
        (model(lambda c: last(c) / c.history.mean()), "units"),
        (model(lambda c: last(c)[:, None] - 100 * np.array(c.levels)), "do not ascend"),
        (model(lambda c: last(c) + 1 / float(c.history.std())), "fails on a series of zeros"),
        (model(overwrites), "changes the context"),
        (Counts, "asked again"),
        (Pools, "in a batch"),
        (dict, "no method forecast"),
    ],
)
def test_each_fault_is_named(faulty, fault):
    with pytest.raises(foreband.ForebandError, match=fault):
        foreband.check_model(faulty)
