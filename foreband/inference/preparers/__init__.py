"""Graph inputs that a graph cannot make for itself: decompositions, and fits at each origin.

A preparer sees one origin's trailing window and nothing else. So it cannot see the future, and
gives the same in training as in service, alone or in a batch.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module

import msgspec
import numpy as np

from foreband.inference.backend import Inputs, Tensor, one_line
from foreband.inference.preparers.method import Floats, Method
from foreband.schemas.errors import ModelError
from foreband.schemas.manifest import Preparer

# Each is imported when it is first named, so a worker on the default recipe loads none.
KINDS = {
    "ssa": "ssa.Ssa",
}
_CHUNK = 16
"""Origins between two looks at the clock."""


def prepare(
    preparers: Sequence[Preparer], inputs: Inputs, deadline: float = math.inf
) -> dict[str, Tensor]:
    """What each preparer makes of the core's `inputs`, by name, with a line for each origin.

    A line is NaN if its window is not finite, if the method fails on it, or if its turn comes
    after `deadline` on the monotonic clock. Raises ModelError for a preparer that cannot run.
    """
    if not preparers:
        return {}
    count, horizon = inputs["targets"].shape[:2]
    shapes = prepared_shapes(preparers, {name: each.shape[1:] for name, each in inputs.items()})
    made = {name: np.full((count, *shape), np.nan, np.float32) for name, shape in shapes.items()}
    methods = [(preparer.name, method_of(preparer)) for preparer in preparers]
    for start in range(0, count, _CHUNK):
        if time.monotonic() > deadline:
            break
        lines = slice(start, start + _CHUNK)
        for name, method in methods:
            source = made[method.source] if method.source in made else inputs[method.source]
            _fill(made[name][lines], method, _values(method, source[lines]), horizon)
    return made


def prepared_shapes(
    preparers: Sequence[Preparer], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[int, ...]]:
    """The shapes that `prepare` gives, from those of the core's inputs, all without the batch axis.

    They are found by a trial, which also compiles the methods. Raises ModelError if it fails.
    """
    known = dict(shapes)
    for preparer in preparers:
        method = method_of(preparer)
        source = known.get(method.source, ())
        if len(source) != 2 or method.row >= source[0]:
            raise ModelError(
                f"preparer {preparer.name!r} reads row {method.row} of {method.source!r}, "
                "which nothing before it makes"
            )
        key = method, source, shapes["targets"][0]
        if key not in _tried:
            try:
                trial = np.random.default_rng(0).normal(size=(1, *source))
                _tried[key] = method.run(_values(method, trial), key[2]).shape[1:]
            except Exception as error:
                raise ModelError(f"preparer {preparer.name!r} failed: {one_line(error)}") from None
        known[preparer.name] = _tried[key]
    return {preparer.name: known[preparer.name] for preparer in preparers}


_tried: dict[tuple[Method, tuple[int, ...], int], tuple[int, ...]] = {}


def method_of(preparer: Preparer) -> Method:
    """Raises ModelError for an unknown kind or a bad option."""
    if preparer.kind not in KINDS:
        raise ModelError(
            f"there is no preparer {preparer.kind!r} in this release; there are: {', '.join(KINDS)}"
        )
    module, name = KINDS[preparer.kind].split(".")
    kind: type[Method] = getattr(import_module(f"{__name__}.{module}"), name)
    try:
        return msgspec.convert(preparer.options, kind)
    except msgspec.ValidationError as error:
        raise ModelError(f"preparer {preparer.name!r}: {one_line(error)}") from None


def _values(method: Method, source: np.ndarray) -> Floats:
    return np.array(source[:, method.row, -method.span :], np.float64, order="C")


def _fill(out: Tensor, method: Method, values: Floats, horizon: int) -> None:
    finite = np.flatnonzero(np.isfinite(values).all(axis=1))
    with np.errstate(all="ignore"):
        try:
            out[finite] = method.run(values[finite], horizon)
        except Exception:  # one window must not cost its neighbours their forecasts
            for line in finite.tolist():
                with suppress(Exception):
                    out[line] = method.run(values[line : line + 1], horizon)[0]
