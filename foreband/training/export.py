"""Export of a PyTorch module to ONNX, with a check that both give the same answers."""

import io
import warnings
from collections.abc import Mapping

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from foreband.arrays import Singles
from foreband.inference.triton_config import OUTPUT
from foreband.schemas.errors import ModelError
from foreband.training.embedding import Embedded, splice

OPSET = 18
"""The version of ONNX's operator set in exported graphs."""
IR_VERSION = 9
"""The version of ONNX's file format. ONNX Runtime reads it in Triton's images from 2024 on."""
STRAY_SHARE = 0.02
"""The share of a converted regressor's predictions that may differ from its own. ONNX computes in
float32, so a value on a tree's threshold, or a tie between neighbours, may go the other way."""


def export(network: nn.Module, inputs: Mapping[str, Singles]) -> bytes:
    """Trace `network` into a serialised ONNX graph that takes a batch of any size.

    `inputs` maps the graph's input names to real examples [rows, ...], in the order of the
    arguments of `forward`. The network is left in evaluation mode. Raises ModelError if the graph's
    answers differ from the network's.
    """
    example, file = (
        tuple(torch.from_numpy(rows[:3].copy()) for rows in inputs.values()),
        io.BytesIO(),
    )
    # Tracing is deprecated, but torch is pinned, and its successor takes many times as long.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network.eval(),
            example,
            file,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=[OUTPUT],
            dynamic_axes={name: {0: "batch"} for name in (*inputs, OUTPUT)},
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    model.ir_version = IR_VERSION
    splice(model, network)
    # Tracing drops unused inputs and may lose the answer's shape. Triton insists on both.
    del model.graph.input[:], model.graph.output[:]
    model.graph.input.extend(map(_value_info, inputs, example))
    model.graph.output.append(_value_info(OUTPUT, network(*example)))
    graph: bytes = model.SerializeToString()
    check_parity(network, graph, inputs)
    return graph


def _value_info(name: str, example: Tensor) -> onnx.ValueInfoProto:
    """Declare a float input or output that has the shape of `example` and a free batch axis."""
    shape: list[str | int] = ["batch", *example.shape[1:]]
    return onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)


def check_parity(network: nn.Module, graph: bytes, inputs: Mapping[str, Singles]) -> None:
    """Raise ModelError unless `graph` matches `network`, within 0.001, at three batch sizes.

    Trying several sizes catches a batch size that tracing has fixed as a constant. With an
    `Embedded` regressor, a `STRAY_SHARE` of the answers may be further off.
    """
    session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
    allowed = STRAY_SHARE if any(isinstance(each, Embedded) for each in network.modules()) else 0
    for size in (1, 2, 17):
        rows = {name: values[-size:] for name, values in inputs.items()}
        with torch.no_grad():
            expected = network(*map(torch.from_numpy, rows.values())).numpy()
        (found,) = session.run(None, rows)
        if found.shape != expected.shape or share_apart(found, expected) > allowed:
            raise ModelError(f"the exported graph differs from the network at batch size {size}")


def share_apart(found: Singles, expected: Singles) -> float:
    """Return the share of `found` that is off by more than 0.001 times one plus its `expected`."""
    return float(np.mean(~np.isclose(found, expected, rtol=1e-3, atol=1e-3)))
