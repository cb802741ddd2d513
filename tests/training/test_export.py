import numpy as np
import pytest
import torch

from foreband.schemas.errors import ModelError
from foreband.training.export import check_parity, export


def test_a_graph_that_differs_from_its_network_is_refused():
    network = torch.nn.Linear(3, 2)
    inputs = {"input": np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)}
    graph = export(network, inputs)
    assert b"site-packages" not in graph
    with torch.no_grad():
        network.bias += 0.1
    with pytest.raises(ModelError, match="differs"):
        check_parity(network, graph, inputs)
