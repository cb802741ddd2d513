"""The two further inputs of a graph with a response model, and how to do without them.

All versions of a model take the same inputs, since Triton has one config for them. A version from
another recipe, or a user's own graph, must still be able to follow one with a response model, so it
is given those inputs too and ignores them. And a caller may have only the core's inputs.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from foreband.schemas.manifest import Manifest, Response
from foreband.schemas.step import DAY, milliseconds

CALENDAR_FEATURES = 24
"""The number of features of a step's calendar, which are the last of the input `targets`."""
_WEEKDAYS, _HOLIDAYS = slice(6, 13), slice(13, 18)
"""The places of those features, which follow three harmonics of the day."""


def response_shapes(response: Response | None) -> dict[str, tuple[int, ...]]:
    """Return the shape of each further input by name, without the batch axis."""
    return {"calendar": (CALENDAR_FEATURES, len(response.ages)), "series": (3,)} if response else {}


def with_response(manifest: Manifest, response: Response | None) -> Manifest:
    """Return the manifest with the description of a response model, and with its inputs."""
    return replace(manifest, response=response, inputs=manifest.inputs | response_shapes(response))


def following(earlier: Manifest | None, manifest: Manifest) -> Manifest:
    """Return `manifest` with the response inputs of an `earlier` version, if it lacks them."""
    if manifest.response or not (earlier and earlier.response):
        return manifest
    return with_response(manifest, Response(earlier.response.ages, {}))


def with_stand_ins(manifest: Manifest, inputs: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return `inputs` with any response inputs that they lack, as far as `targets` tells them.

    Every series then counts as one that the model has not met, and no day of the window as a
    holiday. A worker makes the true inputs instead.
    """
    targets = np.asarray(inputs.get("targets"))
    if not manifest.response or "calendar" in inputs or targets.shape[2:] < (CALENDAR_FEATURES,):
        return inputs
    first = targets[:, 0, -CALENDAR_FEATURES:]
    back = (np.array(manifest.response.ages) + 1) * milliseconds(manifest.step) / DAY
    days = (np.arctan2(first[:, :1], first[:, 1:2]) / (2 * np.pi) + 1e-5) % 1 - back
    calendar = first[..., None].repeat(len(back), axis=2)
    angles = 2 * np.pi * np.arange(1, 4)[:, None] * days[:, None]
    calendar[:, 0:6:2], calendar[:, 1:6:2], calendar[:, _HOLIDAYS] = (
        np.sin(angles),
        np.cos(angles),
        0,
    )
    weekdays = (np.arange(7)[:, None] - np.floor(days[:, None]).astype(int)) % 7
    calendar[:, _WEEKDAYS] = np.take_along_axis(calendar[:, _WEEKDAYS], weekdays, axis=1)
    return {**inputs, "calendar": calendar, "series": np.zeros((len(first), 3))}


def with_declarations(graph: bytes, response: Response | None) -> bytes:
    """Return an ONNX file that declares the response inputs, even if its graph does not use them.

    Protocol buffers merge when they are concatenated, so publishing needs no ONNX library. The
    numbers are those of the fields of ONNX's `ModelProto` and its parts.
    """
    for name, shape in response_shapes(response).items():
        if (named := _field(1, name.encode())) not in graph:
            sizes = [_field(2, b"batch"), *(_field(1, size) for size in shape)]
            floats = _field(1, 1) + _field(2, b"".join(_field(1, size) for size in sizes))
            graph += _field(7, _field(11, named + _field(2, _field(1, floats))))
    return graph


def _field(number: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    return _varint(number << 3 | 2) + _varint(len(value)) + value


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
