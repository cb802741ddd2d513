"""Compute the inputs that an ONNX graph cannot: decompositions and fits at each origin.

A decomposer sees one origin's trailing window and nothing else. So it cannot see the future, and it
gives the same result in training as in service, alone or in a batch. docs/decomposers.md lists the
kinds and their options.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from typing import cast

import msgspec
import numpy as np

from foreband.inference.backend import Inputs, Tensor, one_line
from foreband.inference.decomposers.method import Floats, Method
from foreband.inference.repository import error_for
from foreband.schemas.errors import ModelError
from foreband.schemas.manifest import Compensator, Decomposer

# Each is imported when it is first named, so a worker on the default recipe loads none.
KINDS = {
    "arima": "arima.Arima",
    "ceemdan": "emd.Ceemdan",
    "emd": "emd.Emd",
    "ssa": "ssa.Ssa",
    "stl": "stl.Stl",
    "vmd": "vmd.Vmd",
}
COMPENSATORS = {"emd-arima": "emd_arima.EmdArima"}
_CHUNK = 16
"""The number of origins that are processed between two checks of the deadline."""


def prepare(
    decomposers: Sequence[Decomposer], inputs: Inputs, deadline: float = math.inf
) -> dict[str, Tensor]:
    """Run the decomposers on the core's `inputs`, and return each one's [origins, ...] by name.

    An origin's result is NaN if its window is not finite, if the method fails on it, or if
    `deadline` (seconds on `time.monotonic`) passes before it is reached. Raises ModelError for a
    decomposer that cannot run at all.
    """
    if not decomposers:
        return {}
    count, horizon = inputs["targets"].shape[:2]
    shapes = prepared_shapes(decomposers, {name: each.shape[1:] for name, each in inputs.items()})
    prepared = {
        name: np.full((count, *shape), np.nan, np.float32) for name, shape in shapes.items()
    }
    methods = [(decomposer.name, method_of(decomposer)) for decomposer in decomposers]
    for start in range(0, count, _CHUNK):
        if time.monotonic() > deadline:
            break
        origins = slice(start, start + _CHUNK)
        for name, method in methods:
            source = prepared[method.source] if method.source in prepared else inputs[method.source]
            _fill(prepared[name][origins], method, _values(method, source[origins]), horizon)
    return prepared


def prepared_shapes(
    decomposers: Sequence[Decomposer], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[int, ...]]:
    """Return the shape of each result of `prepare`, given the `shapes` of the core's inputs.

    No shape includes the batch axis. Each method is run once on random numbers, which also compiles
    it. Raises ModelError if that fails.
    """
    known = dict(shapes)
    for decomposer in decomposers:
        method = method_of(decomposer)
        source = known.get(method.source, ())
        if len(source) != 2 or method.row >= source[0]:
            raise ModelError(
                f"decomposer {decomposer.name!r} reads row {method.row} of {method.source!r}, "
                "which nothing before it makes"
            )
        try:
            known[decomposer.name] = _trial(method, source, shapes["targets"][0])
        except Exception as error:
            message = f"decomposer {decomposer.name!r} failed: {one_line(error)}"
            raise error_for(error, message) from None
    return {decomposer.name: known[decomposer.name] for decomposer in decomposers}


@lru_cache(maxsize=256)
def _trial(method: Method, source: tuple[int, ...], horizon: int) -> tuple[int, ...]:
    values = _values(method, np.random.default_rng(0).normal(size=(1, *source)))
    return tuple(method.run(values, horizon).shape[1:])


def method_of(decomposer: Decomposer) -> Method:
    """Build the method that a manifest's decomposer names, with its options.

    Raises ModelError for an unknown kind, a bad option or a missing library.
    """
    return cast(Method, _build("decomposer", KINDS, decomposer))


def compensator_of(compensator: Compensator) -> Callable[[Floats, int], Floats]:
    """Build a function that forecasts a model's errors, given its recent errors and a horizon.

    Raises ModelError for an unknown kind, a bad option or a missing library.
    """
    return cast(Callable[[Floats, int], Floats], _build("compensator", COMPENSATORS, compensator))


def _build(role: str, kinds: Mapping[str, str], named: Decomposer | Compensator) -> object:
    if named.kind not in kinds:
        raise ModelError(f"there is no {role} {named.kind!r}; this release has: {', '.join(kinds)}")
    module, name = kinds[named.kind].split(".")
    try:
        return msgspec.convert(named.options, getattr(import_module(f"{__name__}.{module}"), name))
    except ImportError as error:
        raise ModelError(
            f"the {role} {named.kind!r} needs {error.name}; install it, or foreband[papers]"
        ) from None
    except msgspec.ValidationError as error:
        raise ModelError(f"the {role} {named.kind!r}: {one_line(error)}") from None


def _values(method: Method, source: np.ndarray) -> Floats:
    """Return a copy of the steps that `method` reads, as [origins, steps]."""
    return np.array(source[:, method.row, -method.span :], np.float64, order="C")


def _fill(out: Tensor, method: Method, values: Floats, horizon: int) -> None:
    """Write the method's result for each finite window into `out`, and leave the others."""
    finite = np.flatnonzero(np.isfinite(values).all(axis=1))
    with np.errstate(all="ignore"):
        try:
            out[finite] = method.run(values[finite], horizon)
        except Exception:  # retry one by one, so that a bad window fails only its own origin
            for origin in finite.tolist():
                with suppress(Exception):
                    out[origin] = method.run(values[origin : origin + 1], horizon)[0]
