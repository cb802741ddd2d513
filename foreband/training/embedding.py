"""Placing an ONNX graph from another library inside a PyTorch module that is exported by tracing.

Tracing leaves a placeholder node for each call of an `Embedded` module. `splice` then replaces the
placeholder with the nodes of the graph.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from foreband.arrays import Singles

_DOMAIN = "foreband"
"""The ONNX domain of the placeholder nodes. No published graph contains it."""


class Embedded(nn.Module):
    """A module that calls `function` in PyTorch, and becomes `graph` when it is exported.

    Both map float32 [lines, columns] to one number for each line. The graph must have one input and
    one output, and use the operator set `export.OPSET`. No gradient flows through the module.
    """

    def __init__(self, function: Callable[[Singles], Any], graph: onnx.ModelProto) -> None:
        super().__init__()
        self.function, self.graph = function, graph

    def forward(self, values: Tensor) -> Tensor:
        """Map `values` [lines, columns] to [lines]."""
        call: Callable[..., Tensor] = _Call.apply
        answer = call(values, self.function, str(id(self)))
        return answer.reshape(-1)


class _Call(torch.autograd.Function):
    """A call of a NumPy function, which tracing records as one placeholder node."""

    @staticmethod
    def forward(context: Any, values: Tensor, function: Callable[..., Any], key: str) -> Tensor:
        return torch.from_numpy(np.asarray(function(values.detach().numpy()), np.float32))

    @staticmethod
    def symbolic(graph: Any, values: Any, function: Callable[..., Any], key: str) -> Any:
        answer = graph.op(f"{_DOMAIN}::Embedded", values, key_s=key)
        return answer.setType(values.type().with_sizes([None]))


def splice(model: onnx.ModelProto, network: nn.Module) -> None:
    """Replace the placeholders in `model`, which was traced from `network`, with their graphs."""
    graphs = {str(id(each)): each.graph for each in network.modules() if isinstance(each, Embedded)}
    if not graphs:
        return
    versions = {each.domain: each.version for each in model.opset_import if each.domain != _DOMAIN}
    nodes = []
    for place, node in enumerate(model.graph.node):
        if node.domain != _DOMAIN:
            nodes.append(node)
            continue
        inner = onnx.compose.add_prefix(graphs[node.attribute[0].s.decode()], f"embedded{place}/")
        (given,), (answer,) = inner.graph.input, inner.graph.output
        nodes.append(onnx.helper.make_node("Identity", node.input, [given.name]))
        nodes.extend(inner.graph.node)
        cast = onnx.helper.make_node("Cast", [answer.name], node.output, to=onnx.TensorProto.FLOAT)
        nodes.append(cast)
        model.graph.initializer.extend(inner.graph.initializer)
        for each in inner.opset_import:
            if each.domain:
                versions[each.domain] = max(each.version, versions.get(each.domain, 0))
    # The shapes that tracing guessed for the placeholders need not be those of the graphs.
    del model.graph.node[:], model.graph.value_info[:], model.opset_import[:]
    model.graph.node.extend(nodes)
    model.opset_import.extend(onnx.helper.make_opsetid(*each) for each in versions.items())
