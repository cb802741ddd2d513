"""The interface between `train` and a recipe, which is a way to fit a model to examples."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from foreband.arrays import Singles
from foreband.schemas.manifest import Compensator, Decomposer, Response
from foreband.training.data.examples import Examples

Progress = Callable[[float], None]
"""A callback that takes the share of the work done since its last call. The shares sum to 1."""
Tracker = Callable[[str], AbstractContextManager[Progress]]
"""A function that opens a progress display for the task that it is given the name of."""


@runtime_checkable
class Estimator(Protocol):
    """A regressor with scikit-learn's interface, which can be given in place of a recipe.

    Never test one for truth or iterate over it: a forest or a pipeline acts as a sequence. The
    protocol leaves out `predict`, which a stacking regressor has only once it is fitted.
    """

    def fit(self, values: Any, target: Any, /) -> Any:
        """Learn `target` [lines] from `values` [lines, columns]."""


@dataclass(frozen=True)
class Fitted:
    """The result of fitting a recipe, from which `train` makes a model version."""

    graph: bytes
    """The serialised ONNX graph, from the core's inputs to standardised `quantiles`."""
    validation: Singles | None
    """[examples, horizon, levels] Out-of-sample quantiles for the newest part of `Examples.split`.
    A refit gives None, because its starting weights had learnt most of those examples."""
    findings: dict[str, Any] = field(default_factory=dict)
    """Diagnostics for the manifest, as JSON values. docs/recipes.md lists them."""
    combination: tuple[float, ...] = ()
    """The weight of the fallback in the median at each horizon. See `Manifest.combination`."""
    weights: bytes | None = None
    """The serialised weights that `Recipe.refit` starts from, if the recipe has a refit."""
    response: Response | None = None
    """The description of the graph's response model, if it has one and so takes its inputs."""


@dataclass(frozen=True)
class Recipe:
    """A named way to fit a model, with the steps that must run beside its graph in service."""

    name: str
    fit: Callable[[Examples, int, Progress], Fitted]
    """The function that trains from scratch. It takes the examples, a seed and a callback."""
    spec: dict[str, Any] = field(default_factory=dict)
    """The recipe's TOML tables, which the manifest stores so that it can be assembled again."""
    prepare: tuple[Decomposer, ...] = ()
    """The decomposers that compute further inputs of the graph at each origin."""
    compensator: Compensator | None = None
    """The method, if any, that forecasts the model's next errors in service and adds them."""
    rows: int | None = None
    """The most origins to learn from, taking the newest. None means all."""
    refit: Callable[[Examples, bytes, int, Progress], Fitted] | None = None
    """The function that fine-tunes, if there is one. It takes the examples, an earlier fit's
    weights, a seed and a callback."""
