"""From a torch network to an ONNX graph that is known to give the same answers."""

import io
import logging
import warnings
from collections.abc import Mapping

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from foreband.schemas.errors import ModelError
from foreband.stream.core.compiled import Singles

OPSET = 18
IR_VERSION = 9
"""Old enough for the ONNX Runtime in Triton's images from 2024 on."""


def export(network: nn.Module, inputs: Mapping[str, Singles], trace: bool = False) -> bytes:
    """The graph, with a free batch axis. `inputs` are real rows, in the order of `forward`.

    With `trace` it is made by TorchScript, which is much faster, and keeps recurrent layers whole.
    """
    # With an example batch of one, the exporter silently fixes the batch axis.
    example = {name: torch.from_numpy(values[:3].copy()) for name, values in inputs.items()}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        model = (_traced if trace else _captured)(network.eval(), example)
    model.ir_version = IR_VERSION
    # The exporter notes the source of every node, with the paths of the machine it ran on.
    for part in (model.graph, *model.graph.node, *model.graph.input, *model.graph.value_info):
        del part.metadata_props[:]
    graph: bytes = model.SerializeToString()
    check_parity(network, graph, inputs)
    return graph


def _captured(network: nn.Module, example: Mapping[str, Tensor]) -> onnx.ModelProto:
    tensors, shapes = tuple(example.values()), torch.export.ShapesCollection()
    batch = torch.export.Dim("batch")
    for tensor in tensors:
        shapes[tensor] = {0: batch}
    program = torch.onnx.export(
        network,
        tensors,
        input_names=list(example),
        output_names=["quantiles"],
        dynamic_shapes=shapes.dynamic_shapes(network, tensors),
        opset_version=OPSET,
        dynamo=True,
        verbose=False,
    )
    assert program is not None
    return program.model_proto


def _traced(network: nn.Module, example: Mapping[str, Tensor]) -> onnx.ModelProto:
    tensors, file = tuple(example.values()), io.BytesIO()
    torch.onnx.export(
        network,
        tensors,
        file,  # type: ignore[arg-type]
        input_names=list(example),
        output_names=["quantiles"],
        dynamic_axes={name: {0: "batch"} for name in (*example, "quantiles")},
        opset_version=OPSET,
        dynamo=False,
    )
    model = onnx.load_from_string(file.getvalue())
    # Tracing drops unused inputs and may lose the answer's shape. Triton insists on both.
    for ports, declared in (
        (model.graph.input, example),
        (model.graph.output, {"quantiles": network(*tensors)}),
    ):
        del ports[:]
        ports.extend(
            onnx.helper.make_tensor_value_info(
                name, onnx.TensorProto.FLOAT, ["batch", *t.shape[1:]]
            )
            for name, t in declared.items()
        )
    return model


def check_parity(network: nn.Module, graph: bytes, inputs: Mapping[str, Singles]) -> None:
    session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
    for size in (1, 2, 17):
        rows = {name: values[-size:] for name, values in inputs.items()}
        with torch.no_grad():
            expected = network(*map(torch.from_numpy, rows.values())).numpy()
        (found,) = session.run(None, rows)
        if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-3, atol=1e-3):
            raise ModelError(f"the exported graph differs from the network at batch size {size}")
