"""Declaring the two further inputs of a graph that has a response model.

All versions of a model take the same inputs, since Triton has one config for them. A version from
another recipe, or a user's own graph, must still be able to follow one with a response model. It is
therefore given those inputs too, and ignores them.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from foreband.schemas.manifest import Manifest, Response

CALENDAR_FEATURES = 24
"""The number of features of a step's calendar."""


def response_shapes(response: Response | None) -> dict[str, tuple[int, ...]]:
    """Return the shape of each further input by name, without the batch axis."""
    return {"calendar": (CALENDAR_FEATURES, len(response.ages)), "series": (3,)} if response else {}


def with_response(manifest: Manifest, response: Response | None) -> Manifest:
    """Return the manifest with the description of a response model, and with its inputs."""
    return replace(manifest, response=response, inputs=manifest.inputs | response_shapes(response))


def following(earlier: Manifest, manifest: Manifest) -> tuple[Manifest, bytes]:
    """Return `manifest` with the response inputs of an `earlier` version, if it lacks them.

    Also returns the bytes to append to its graph, which declare them there.
    """
    shapes = response_shapes(earlier.response)
    if not earlier.response or shapes.keys() & manifest.inputs.keys():
        return manifest, b""
    return with_response(manifest, Response(earlier.response.ages, {})), _declared(shapes)


def _declared(shapes: Mapping[str, tuple[int, ...]]) -> bytes:
    """Return an ONNX `ModelProto` that holds only float inputs, each with a batch axis.

    Protocol buffers merge when they are concatenated, so publishing needs no ONNX library.
    """
    inputs = b""
    for name, shape in shapes.items():
        sizes = [_field(2, b"batch"), *(_field(1, size) for size in shape)]
        tensor = _field(1, 1) + _field(2, b"".join(_field(1, size) for size in sizes))
        inputs += _field(11, _field(1, name.encode()) + _field(2, _field(1, tensor)))
    return _field(7, inputs)


def _field(number: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    return _varint(number << 3 | 2) + _varint(len(value)) + value


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
