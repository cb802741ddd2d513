"""The stored form of state. docs/state.md describes it; a change needs a new `STATE_FORMAT`."""

import zlib
from functools import cache
from typing import Any, TypeVar, cast

import cramjam
import msgspec

from foreband.schemas.errors import StateError
from foreband.stream.core.forecaster import StoredSeries

STATE_FORMAT = 3
_COMPRESSED_FROM = 3
_ZSTD_LEVEL = -1

_Record = TypeVar("_Record", bound=msgspec.Struct)
_encode = msgspec.msgpack.Encoder().encode
_decoder = cache(msgspec.msgpack.Decoder)


class Snapshot(msgspec.Struct, gc=False):
    """All that is known about one series."""

    series: str
    settings: bytes
    """The `ForecastSettings` under which the arrays were learnt, as JSON."""
    arrays: StoredSeries


class Start(msgspec.Struct, array_like=True, gc=False):
    """What a model's manifest gives a series to begin with. See `ModelOutput`."""

    calibration: tuple[float, ...] = ()
    combination: tuple[float, ...] = ()
    learnt_until: int | None = None


class StoredOutput(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    key: str
    serves: bool
    quantiles: bytes
    """float32 [horizon, levels]"""
    error_forecast: bytes = b""
    """float32 [horizon], from the model's compensator if it has one."""
    start: Start | None = None
    """With a model's first answer for a series."""


class Entry(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One input that a series took after its snapshot, with what the models made of it."""

    sequence: int
    time: int
    value: float
    covariates: list[float]
    now: int
    silence: bool
    answers: list[StoredOutput]
    faults: list[int] = []
    """Of each covariate, if any is at fault."""
    future: bytes = b""
    """float32 [known, horizon] The known covariates as the forecast had them; NaN if masked."""
    settings: bytes = b""
    """Those that hold from this input on, if they have changed."""
    dropped: list[str] = []
    """The keys of the models that have stopped running since the input before."""


class Revision(msgspec.Struct, gc=False):
    """How a series' latest forecast was last issued again: the bytes of each array, by name."""

    arrays: dict[str, bytes]


def _format_of(kind: type[msgspec.Struct]) -> int:
    """A kind that has not changed keeps its number, so that earlier releases still read it."""
    return STATE_FORMAT if kind in (Snapshot, Entry) else 2


def pack(record: msgspec.Struct) -> bytes:
    """A format byte, a CRC-32 of the rest, and the record in MessagePack.

    A snapshot is compressed. The other records hold little but numbers that do not repeat.
    """
    body: Any = _encode(record)
    if isinstance(record, Snapshot):
        body = cramjam.zstd.compress(body, level=_ZSTD_LEVEL)
    return b"%c%b%b" % (_format_of(type(record)), zlib.crc32(body).to_bytes(4), body)


def unpack(packed: bytes, kind: type[_Record]) -> _Record:
    body = memoryview(packed)[5:]
    if len(packed) < 5 or not packed[0] or zlib.crc32(body) != int.from_bytes(packed[1:5]):
        raise StateError("the state is damaged, or is not Foreband's: its checksum does not match")
    if packed[0] > _format_of(kind):
        raise StateError(
            f"the state has format {packed[0]}, from a newer release; this one reads up to "
            f"{_format_of(kind)}, so upgrade Foreband"
        )
    try:
        is_compressed = kind is Snapshot and packed[0] >= _COMPRESSED_FROM
        plain = cramjam.zstd.decompress(body) if is_compressed else body
        return cast(_Record, _decoder(kind).decode(plain))
    except (msgspec.DecodeError, cramjam.DecompressionError) as error:
        raise StateError(f"the state is damaged: {error}") from None
