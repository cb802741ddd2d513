"""The records in which state is stored, and their binary encoding.

docs/state.md describes the format. Any change but a new array needs a new `STATE_FORMAT`.
"""

import zlib
from functools import cache
from typing import Any, TypeVar, cast

import cramjam
import msgspec

from foreband.schemas.errors import StateError
from foreband.stream.core.detection.capacity import UNRECORDED
from foreband.stream.core.forecaster import StoredSeries

STATE_FORMAT = 4
"""The format number with which snapshots and journal entries are written."""
_COMPRESSED_FROM = 3
"""The first format in which snapshots are compressed."""
_ZSTD_LEVEL = -1

_Record = TypeVar("_Record", bound=msgspec.Struct)
_encode = msgspec.msgpack.Encoder().encode
_decoder = cache(msgspec.msgpack.Decoder)


class NewerStateError(StateError):
    """Stored state is from a newer release, so this one must not serve any of it."""


class Snapshot(msgspec.Struct, gc=False):
    """The complete state of one series."""

    series: str
    settings: bytes
    """The `ForecastSettings` under which the arrays were learnt, as JSON."""
    arrays: StoredSeries


class Start(msgspec.Struct, array_like=True, gc=False):
    """The values from a model's manifest with which a series starts on it. See `ModelOutput`."""

    calibration: tuple[float, ...] = ()
    combination: tuple[float, ...] = ()
    learnt_until: int | None = None
    inherits: bool = False
    """Earlier releases of format 4 pass over this, and start a challenger afresh."""


class StoredOutput(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One model's output for one origin, as the journal records it. See `ModelOutput`.

    Every model that ran is recorded, since together they decide which lineups there are.
    """

    key: str
    serves: bool
    quantiles: bytes
    """[horizon, levels] The standardised, uncorrected quantiles, as little-endian float32. It is
    empty if the model had no usable answer."""
    error_forecast: bytes = b""
    """[horizon] The output of the model's error forecaster as float32, or empty if it has none."""
    start: Start | None = None
    """The manifest's starting values. They are recorded only where a model or a lineup starts."""


class LongOutput(StoredOutput, array_like=True, gc=False):
    """A `StoredOutput` with a field that is written only where it is set. All are read as this."""

    held: tuple[int, bytes] | None = None
    """A slow member's answer that is first used here: the slot that it was asked at, and its
    quantiles [steps, levels] in the series' units, as float32."""


class Entry(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """A journal entry: one input of a series after its snapshot, with the models' outputs for it.

    `time`, `value`, `covariates`, `now` and `silence` are as in `Readings`.
    """

    sequence: int
    """The position of this input among all of the series' inputs, counted from 1."""
    time: int
    value: float
    covariates: list[float]
    now: int
    silence: bool
    answers: list[LongOutput]
    faults: list[int] = []
    """The `Fault` of each covariate, or empty if none had one."""
    future: bytes = b""
    """[known covariates, horizon] The future values that were used, as float32 with NaN if
    masked."""
    settings: bytes = b""
    """The settings that apply from this input on, as JSON, or empty if they have not changed."""
    dropped: list[str] = []
    """The keys of the models and lineups that have stopped running since the previous input."""
    standing: int = UNRECORDED
    """The capacity alerts that stood after this input; see `Detections.standing`. Earlier releases
    of format 4 pass over this."""


class Revision(msgspec.Struct, gc=False):
    """The record of the newest revision of a series' latest forecast."""

    arrays: dict[str, bytes]
    """The bytes of each array of `latest.Revisions`, by name."""


def _format_of(kind: type[msgspec.Struct]) -> int:
    """Return the format number of a kind of record.

    A kind that has not changed keeps its old number, so that earlier releases can still read it.
    """
    return STATE_FORMAT if kind in (Snapshot, Entry) else 2


def pack(record: msgspec.Struct) -> bytes:
    """Encode a record as a format byte, a CRC-32 of the body, and the body in MessagePack.

    A snapshot's body is compressed with Zstandard. The other records would hardly compress.
    """
    body: Any = _encode(record)
    if isinstance(record, Snapshot):
        body = cramjam.zstd.compress(body, level=_ZSTD_LEVEL)
    return b"%c%b%b" % (_format_of(type(record)), zlib.crc32(body).to_bytes(4), body)


def unpack_if_sound(packed: bytes, kind: type[_Record]) -> _Record | None:
    """Decode a record that can be done without, or return None if it is damaged."""
    try:
        return unpack(packed, kind)
    except NewerStateError:
        raise
    except StateError:
        return None


def unpack(packed: bytes, kind: type[_Record]) -> _Record:
    """Decode the result of `pack` as a record of the class `kind`.

    Raises `StateError` if it is damaged, and `NewerStateError` for the format of a newer release.
    """
    body = memoryview(packed)[5:]
    if len(packed) < 5 or not packed[0] or zlib.crc32(body) != int.from_bytes(packed[1:5]):
        raise StateError("the state is damaged, or is not Foreband's: its checksum does not match")
    if packed[0] > _format_of(kind):
        raise NewerStateError(
            f"the state has format {packed[0]}, from a newer release; this one reads up to "
            f"{_format_of(kind)}, so upgrade Foreband"
        )
    try:
        is_compressed = kind is Snapshot and packed[0] >= _COMPRESSED_FROM
        plain = cramjam.zstd.decompress(body) if is_compressed else body
        return cast(_Record, _decoder(kind).decode(plain))
    except (msgspec.DecodeError, cramjam.DecompressionError) as error:
        raise StateError(f"the state is damaged: {error}") from None
