"""From a torch network to an ONNX graph that is known to give the same answers."""

import logging
import warnings
from collections.abc import Mapping

import numpy as np
import onnxruntime
import torch
from torch import nn

from foreband.schemas.errors import ModelError
from foreband.stream.core.compiled import Singles

OPSET = 18
IR_VERSION = 9
"""Old enough for the ONNX Runtime in Triton's images from 2024 on."""


def export(network: nn.Module, inputs: Mapping[str, Singles]) -> bytes:
    """The graph, with a free batch axis. `inputs` are real rows, in the order of `forward`."""
    # With an example batch of one, the exporter silently fixes the batch axis.
    example = tuple(torch.from_numpy(values[:3].copy()) for values in inputs.values())
    shapes = torch.export.ShapesCollection()
    batch = torch.export.Dim("batch")
    for tensor in example:
        shapes[tensor] = {0: batch}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            network.eval(),
            example,
            input_names=list(inputs),
            output_names=["quantiles"],
            dynamic_shapes=shapes.dynamic_shapes(network, example),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    model.ir_version = IR_VERSION
    # The exporter notes the source of every node, with the paths of the machine it ran on.
    for part in (model.graph, *model.graph.node, *model.graph.input, *model.graph.value_info):
        del part.metadata_props[:]
    graph: bytes = model.SerializeToString()
    check_parity(network, graph, inputs)
    return graph


def check_parity(network: nn.Module, graph: bytes, inputs: Mapping[str, Singles]) -> None:
    session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
    for size in (1, 2, 17):
        rows = {name: values[-size:] for name, values in inputs.items()}
        with torch.no_grad():
            expected = network(*map(torch.from_numpy, rows.values())).numpy()
        (found,) = session.run(None, rows)
        if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-3, atol=1e-3):
            raise ModelError(f"the exported graph differs from the network at batch size {size}")
