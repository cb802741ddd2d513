"""What every back end promises, on ONNX Runtime in process and on the real Triton."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx import load_from_string
from onnx.reference import ReferenceEvaluator

from foreband.inference import OnnxBackend, Repository, TritonBackend, open_backend
from foreband.inference.backend import infer_in_chunks
from foreband.inference.onnx_backend import MAX_SESSIONS
from foreband.schemas.errors import InferenceError, ModelError, SettingsError
from foreband.schemas.settings import Settings
from tests import models


@pytest.fixture(params=["onnx", "triton"])
def backend(request):
    address = request.getfixturevalue("triton").address if request.param == "triton" else None
    settings = Settings(triton=address, inference={"deadline_seconds": 30})
    with closing(open_backend(settings)) as backend:
        assert isinstance(backend, TritonBackend if address else OnnxBackend)
        yield backend


@pytest.fixture
def repository(tmp_path):
    return Repository(tmp_path)


@pytest.fixture
def model(backend, repository):
    model = models.publish(repository)
    backend.load(model)
    return model


@pytest.mark.parametrize("rows", [0, 1, 2500])
def test_any_batch_agrees_with_the_reference_evaluator(backend, model, rows):
    inputs = models.inputs(model, rows)
    answer = backend.infer(model, inputs | {"ignored": np.array([np.nan])})
    assert (answer.shape, answer.dtype) == ((rows, 4, 3), np.float32)
    if rows:
        reference = ReferenceEvaluator(load_from_string(models.graph(model.manifest)))
        assert_allclose(answer, reference.run(None, inputs)[0], atol=1e-5)


def test_rows_alone_and_from_many_threads_equal_rows_in_a_batch(backend, model):
    inputs = models.inputs(model, 40)

    def alone(row):
        return backend.infer(model, {name: x[row : row + 1] for name, x in inputs.items()})[0]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(alone, range(40))), backend.infer(model, inputs), atol=1e-6)


def test_infinite_answers_are_passed_on(backend, repository):
    model = models.publish(repository, last="Exp")
    backend.load(model)
    inputs = models.inputs(model, 2)
    inputs["targets"][1] *= 1e6
    assert np.isinf(backend.infer(model, inputs)).any(axis=(1, 2)).tolist() == [False, True]


def test_wrong_inputs_are_named_and_do_no_harm(backend, model):
    inputs = models.inputs(model, 2)
    for wrong in ({"targets": inputs["targets"]}, inputs | {"future": inputs["future"][:1]}):
        with pytest.raises(InferenceError, match="'future'"):
            backend.infer(model, wrong)
    assert np.isfinite(backend.infer(model, inputs)).all()


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (models.graph(models.manifest())[:200], "cannot be loaded"),
        (models.graph(models.manifest(horizon=5)), r"not float32 \[3, 4, 3\]"),
        (models.graph(models.manifest(inputs={"other": (2,)})), "trial"),
        (models.graph(models.manifest(), last="Log"), "NaN"),
    ],
    ids=["truncated", "wrong output", "wrong inputs", "not a number"],
)
def test_a_bad_version_is_refused_and_the_old_one_serves(backend, repository, model, graph, cause):
    with pytest.raises(ModelError, match=cause):
        backend.load(repository.publish("default", graph, models.manifest()))
    assert np.isfinite(backend.infer(model, models.inputs(model, 2))).all()


def test_non_finite_rows_are_never_sent(repository):
    model, sent = models.publish(repository), []
    inputs = {name: x.astype(float) for name, x in models.inputs(model, 5).items()}
    inputs["targets"][0, 0, 0] = np.nan
    inputs["future"][2, 1, 1] = -np.inf
    inputs["future"][3, 0, 0] = 1e300

    def run(tensors):
        sent.append(tensors["targets"])
        return np.ones((2, 4, 3), np.float32)

    answer = infer_in_chunks(model, inputs, run)
    assert_array_equal(sent, [inputs["targets"][[1, 4]]])
    assert_array_equal(answer[:, 0, 0], [np.nan, 1, np.nan, np.nan, 1])


def test_sessions_are_bounded_and_come_back_when_asked_for(repository):
    backend = OnnxBackend()
    first, *others = (models.publish(repository, seed=seed) for seed in range(MAX_SESSIONS + 2))
    inputs = models.inputs(first, 2)
    before = backend.infer(first, inputs)
    for model in others:
        backend.load(model)
    assert_array_equal(backend.infer(first, inputs), before)
    assert len(backend._sessions) == MAX_SESSIONS


def test_an_address_is_host_and_port():
    with pytest.raises(SettingsError, match="HOST:PORT"):
        TritonBackend("http://127.0.0.1:8001")


def test_importing_the_package_loads_no_runtime():
    code = "import sys, foreband.inference; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "foreband.inference" in loaded
    assert not loaded & {"onnxruntime", "tritonclient", "grpc", "onnx", "torch"}
