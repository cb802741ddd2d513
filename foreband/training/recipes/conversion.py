"""Converting a fitted scikit-learn regressor to ONNX, and checking that both predict alike."""

import warnings
from typing import Any

import numpy as np
import onnx
import onnxruntime

from foreband.arrays import Singles
from foreband.schemas.errors import SettingsError
from foreband.training.export import IR_VERSION, OPSET, STRAY_SHARE, share_apart
from foreband.training.recipes.estimators import cause, require, steps_of

_ML_OPSET = 3
"""The newest version of ONNX's operator set for classical machine learning that a graph may use."""


def convert(estimator: Any, values: Singles) -> onnx.ModelProto:
    """Return the fitted `estimator` as a graph from float32 [lines, columns] to a number a line.

    Raises SettingsError, with the cause, if it cannot be converted, or if the graph's predictions
    for `values` [lines, columns] are not the estimator's own.
    """
    name, graph = type(estimator).__name__, _graph_of(estimator, values)
    with warnings.catch_warnings(action="ignore"):
        expected = np.ravel(estimator.predict(values))
    if not np.isfinite(expected).all():
        raise SettingsError(f"{name} predicts values that are not finite")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    try:
        session = onnxruntime.InferenceSession(
            graph.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
        found = np.ravel(session.run(None, {graph.graph.input[0].name: values})[0])
    except Exception as error:  # ONNX Runtime's errors have no common base
        raise SettingsError(f"the ONNX graph of {name} does not run: {cause(error)}") from None
    if found.shape != expected.shape:
        raise SettingsError(f"the ONNX graph of {name} does not give one number for each line")
    if (share := share_apart(found, expected)) > STRAY_SHARE:
        raise SettingsError(
            f"{name} cannot be converted to ONNX faithfully: {share:.0%} of the graph's "
            f"predictions differ from its own, by up to {np.abs(found - expected).max():.2g}"
        )
    return graph


def _graph_of(estimator: Any, values: Singles) -> onnx.ModelProto:
    require("skl2onnx")
    from skl2onnx import to_onnx
    from skl2onnx.common.exceptions import MissingConverter, MissingShapeCalculator

    for step in steps_of(estimator):
        _register(type(step))
    refusal = f"{type(estimator).__name__} cannot be converted to ONNX"
    try:
        with warnings.catch_warnings(action="ignore"):
            graph: onnx.ModelProto = to_onnx(
                estimator, values[:1], target_opset={"": OPSET, "ai.onnx.ml": _ML_OPSET}
            )
    except (MissingConverter, MissingShapeCalculator) as error:
        # The message names the class, which in a pipeline is that of one step.
        steps = [type(step) for step in steps_of(estimator)]
        lacking = next((step.__name__ for step in steps if str(step) in str(error)), "a part of it")
        raise SettingsError(f"{refusal}: skl2onnx has no converter for {lacking}") from None
    except Exception as error:  # each converter raises what it likes
        raise SettingsError(f"{refusal}: {cause(error)}") from None
    graph.ir_version = IR_VERSION
    return graph


def _register(kind: type) -> None:
    """Give skl2onnx the converter of onnxmltools for `kind`, if that is LightGBM's regressor."""
    if not (kind.__module__.startswith("lightgbm") and kind.__name__ == "LGBMRegressor"):
        return
    require("onnxmltools")
    from onnxmltools.convert.lightgbm.operator_converters.LightGbm import convert_lightgbm
    from skl2onnx import update_registered_converter
    from skl2onnx.common.shape_calculator import calculate_linear_regressor_output_shapes

    shapes = calculate_linear_regressor_output_shapes
    update_registered_converter(
        kind, "LightGbmLGBMRegressor", shapes, convert_lightgbm, options={"split": None}
    )
