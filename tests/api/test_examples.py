"""`foreband.training_examples`. tests/docs/test_tensors.py checks what the tensors hold."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.inference import OnnxBackend, Repository
from tests import models
from tests.frames import heated_load


def test_each_example_has_the_series_time_and_outcomes_of_its_origin():
    times = pd.date_range("2024-01-01 00:30", periods=300, freq="h", tz="UTC")
    ramp = np.arange(300.0)
    frame = pd.DataFrame({"late": np.where(ramp < 50, np.nan, 5000 - ramp), "early": ramp}, times)
    examples = foreband.training_examples(frame, horizon=2, train_to=times[280])
    assert set(examples.series) == {"late", "early"} and examples.times.is_monotonic_increasing
    found = examples.centre[:, None] + examples.scale[:, None] * examples.outcomes
    for ahead in (1, 2):
        later = frame[:280].shift(-ahead).stack()
        expected = later.reindex(list(zip(examples.times, examples.series, strict=True)))
        np.testing.assert_allclose(found[:, ahead - 1], expected, atol=1e-3)
    assert examples.manifest.data_to == times[279].isoformat()


def test_the_inputs_are_those_that_a_graph_is_given_in_a_replay(tmp_path, monkeypatch):
    frame = heated_load(300)
    examples = foreband.training_examples(frame, known="temperature", horizon=3)
    Repository(tmp_path).publish("mine", models.graph(examples.manifest), examples.manifest)
    given, infer = [], OnnxBackend.infer

    def recording(backend, model, inputs):
        given.append(inputs)
        return infer(backend, model, inputs)

    monkeypatch.setattr(OnnxBackend, "infer", recording)
    foreband.forecast(frame, model="mine", repository=tmp_path)
    for name, values in examples.inputs.items():
        served = np.concatenate([each[name] for each in given])
        np.testing.assert_array_equal(served[:-1], values)  # the last origin has no outcome


@pytest.mark.slow
def test_torch_is_not_imported():
    code = "import sys, foreband; foreband.training_examples; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("hours", "arguments", "message"),
    [(60, {}, "too little to train on"), (300, {"seed": -1}, "seed must be from 0")],
)
def test_bad_input_is_named(hours, arguments, message):
    with pytest.raises(foreband.ForebandError, match=message):
        foreband.training_examples(heated_load(hours), **arguments)
