"""Readings that change their nature, and a model that suits only the first kind."""

import numpy as np
import pandas as pd
from onnx import TensorProto, helper, numpy_helper
from scipy.stats import norm

from foreband.stream.core.forecaster import Forecaster
from tests import models


def shifting(series, hours, shift):
    """A column for each series: a random walk, on which a daily sawtooth sets in at `shift`."""
    random, hour = np.random.default_rng(0), np.arange(hours)[:, None]
    walk = 100 + random.normal(size=(hours, len(series))).cumsum(axis=0)
    times = pd.date_range("2024-01-01", periods=hours, freq="h", tz="UTC", name="timestamp")
    return pd.DataFrame(walk + (hour >= shift) * 12 * (hour % 4 - 1.5), times, series).round(3)


def manifest(settings, **changes):
    inputs = Forecaster(settings).input_shapes
    return models.manifest(
        horizon=settings.horizon, levels=settings.levels, inputs=inputs, **changes
    )


def repeating(manifest, period):
    """A graph that repeats the newest `period` values. With 1, it is right for a random walk."""
    ahead, window = np.arange(manifest.horizon), manifest.inputs["window"][1]
    spread = 0.15 * np.sqrt(ahead + 1)[:, None] * norm.ppf(manifest.levels)
    constants = {
        "places": (window - period + ahead % period)[:, None],
        "spread": spread.astype(np.float32),
    }
    nodes = [
        helper.make_node("Flatten", ["window"], ["flat"]),
        helper.make_node("Gather", ["flat", "places"], ["median"], axis=1),
        helper.make_node("Add", ["median", "spread"], ["quantiles"]),
    ]
    shapes = manifest.inputs | {"quantiles": spread.shape}
    *inputs, output = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *shape])
        for name, shape in shapes.items()
    )
    weights = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    body = helper.make_graph(nodes, "repeating", inputs, [output], weights)
    model = helper.make_model(body, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    return model.SerializeToString()
