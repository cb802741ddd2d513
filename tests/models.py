"""Tiny ONNX graphs, and manifests that fit them."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from foreband.schemas.manifest import Manifest

LEVELS = (0.05, 0.5, 0.95)


def manifest(**changes):
    fields = {
        "recipe": "default",
        "step": "1h",
        "horizon": 4,
        "levels": LEVELS,
        "inputs": {"targets": (8, 2), "future": (4, 3)},
    }
    return Manifest(**fields | changes)


def graph(manifest, seed=0, hidden=16, last="Identity"):
    """A perceptron with random weights over all the inputs. `last` is its final operator.

    With `last="Exp"`, huge inputs give infinite answers; with "Log", some answers are NaN.
    """
    random = np.random.default_rng(seed)
    width = sum(int(np.prod(shape)) for shape in manifest.inputs.values())
    shape = (manifest.horizon, len(manifest.levels))
    constants = {
        "w1": (random.normal(size=(width, hidden)) / width**0.5).astype(np.float32),
        "w2": (random.normal(size=(hidden, shape[0] * shape[1])) / hidden**0.5).astype(np.float32),
        "shape": np.array([-1, *shape]),
    }
    nodes = [
        *(helper.make_node("Flatten", [name], [f"flat_{name}"]) for name in manifest.inputs),
        helper.make_node("Concat", [f"flat_{name}" for name in manifest.inputs], ["x"], axis=1),
        helper.make_node("Gemm", ["x", "w1"], ["linear"]),
        helper.make_node("Relu", ["linear"], ["hidden"]),
        helper.make_node("Gemm", ["hidden", "w2"], ["flat"]),
        helper.make_node("Reshape", ["flat", "shape"], ["shaped"]),
        helper.make_node(last, ["shaped"], ["quantiles"]),
    ]
    body = helper.make_graph(
        nodes,
        "perceptron",
        [_batched(name, shape) for name, shape in manifest.inputs.items()],
        [_batched("quantiles", shape)],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(body, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    return model.SerializeToString()


def publish(repository, name="default", **options):
    """Publish a perceptron for the default manifest. `options` are those of `graph`."""
    return repository.publish(name, graph(manifest(), **options), manifest())


def inputs(model, rows, seed=0):
    random = np.random.default_rng(seed)
    return {
        name: random.normal(size=(rows, *shape)).astype(np.float32)
        for name, shape in model.manifest.inputs.items()
    }


def _batched(name, shape):
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *shape])
