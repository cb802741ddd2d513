"""Bounds in bytes on what a consumer unpacks from a fetch.

A fetch is bounded as it is sent, but one megabyte of it can decompress to gigabytes. aiokafka
decompresses a whole batch at once, and bounds a poll only by its count of records. Importing this
module patches both. tests/stream/kafka/test_workarounds.py fails when the private members that it
uses change.
"""

import io
import struct
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from aiokafka import ConsumerRecord
from aiokafka.codec import snappy_decode
from aiokafka.consumer import fetcher
from aiokafka.record.default_records import _DefaultRecordBatchPy, _DefaultRecordPy
from aiokafka.record.memory_records import MemoryRecords
from isal import igzip

from foreband.stream.kafka import workarounds

EXCERPT_BYTES = 1024
_WHOLE_BYTES = 2**21
"""A batch that decompresses to more than this is read one record at a time."""
_HEADER_BYTES = 128
"""Python needs about this much for a header, besides its name and value."""
_BATCH_HEAD = struct.Struct(">8xi4xb4xh")
"""A batch's length from its twelfth byte on, the version of its format, and its attributes."""


class Bounds(NamedTuple):
    """The bounds on one topic's records, in bytes after decompression."""

    poll: int = 2**24
    """A poll takes no further record of a partition once it has this much from it."""
    record: int = sys.maxsize
    """A longer key or value of a compressed batch may be replaced by an `Excerpt`."""


BOUNDS: dict[str, Bounds] = {}
"""The bounds of this process's consumers by topic, where they differ from the defaults."""


class Excerpt(bytes):
    """The start of a key or value that was too long to keep.

    Its `len` is that of the whole, so that a decoder refuses it as it would the whole.
    """

    whole = 0

    def __len__(self) -> int:
        return self.whole


class _StreamedBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    """A batch that decompresses one record at a time, and takes any bytes as a header's name."""

    def __init__(self, data: bytes, longest: int) -> None:
        super().__init__(data)
        self._longest, self._left = longest, self._num_records
        self._stream = self._open()
        self._unread = 0
        """The bytes that remain of the record that is being read."""

    def is_small(self) -> bool:
        """Return whether the batch can be decompressed whole, with no need for an excerpt."""
        most = min(_WHOLE_BYTES, max(self._longest, EXCERPT_BYTES * self._left))
        stream, self._stream = self._stream, None
        return len(stream.read(most + 1)) <= most

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if not self._left:
            raise StopIteration
        self._stream = self._stream or self._open()
        self._left, self._unread = self._left - 1, self._number()
        self._read(1)  # attributes, which no version uses
        timestamp, offset = self.first_timestamp + self._number(), self.base_offset + self._number()
        if self.timestamp_type == self.LOG_APPEND_TIME:
            timestamp = self.max_timestamp
        key, value = self._field(), self._field()
        count = self._number() if self._unread <= min(self._longest, _WHOLE_BYTES) else 0
        headers = [
            ((self._field() or b"").decode(errors="replace"), self._field()) for _ in range(count)
        ]
        self._skip(self._unread)
        return _DefaultRecordPy(offset, timestamp, self.timestamp_type, key, value, headers)

    def _open(self) -> Any:
        body, codec = bytes(self._buffer[self._pos :]), self.compression_type
        if codec == self.CODEC_GZIP:
            return igzip.GzipFile(fileobj=io.BytesIO(body))  # type: ignore[no-untyped-call]
        if codec in (self.CODEC_LZ4, self.CODEC_ZSTD):
            import pyarrow  # slow to import, and aiokafka's codecs cannot stream

            name = "lz4" if codec == self.CODEC_LZ4 else "zstd"
            return pyarrow.input_stream(pyarrow.py_buffer(body), name)
        # Snappy cannot shrink anything to less than a twenty-second.
        return io.BytesIO(snappy_decode(body) if codec else body)

    def _read(self, count: int) -> bytes:
        self._unread -= count
        return bytes(self._stream.read(count))

    def _skip(self, count: int) -> None:
        for left in range(count, 0, -_WHOLE_BYTES):
            self._read(min(left, _WHOLE_BYTES))

    def _number(self) -> int:
        """Read an integer in Kafka's variable-length zigzag encoding."""
        number = shift = 0
        while (byte := self._read(1)[0]) & 0x80:
            number, shift = number | (byte & 0x7F) << shift, shift + 7
        number |= byte << shift
        return (number >> 1) ^ -(number & 1)

    def _field(self) -> bytes | None:
        if (length := self._number()) <= max(self._longest, EXCERPT_BYTES):
            return None if length < 0 else self._read(length)
        excerpt = Excerpt(self._read(EXCERPT_BYTES))
        excerpt.whole = length
        self._skip(length - EXCERPT_BYTES)
        return excerpt


class _Fetched:
    """The batches of one fetch. The compiled parser reads all those that it safely can."""

    def __init__(self, data: bytes) -> None:
        self._data, self.longest = data, sys.maxsize
        self._rewind(is_lenient=False)

    def read_leniently_from(self, offset: int) -> None:
        """Go back to the batch that holds `offset`, and leave out the compiled parser from then."""
        self._rewind(is_lenient=True)
        while self.has_next() and _DefaultRecordBatchPy(self._peek()).next_offset <= offset:
            self.next_batch()

    def next_batch(self) -> Any:
        """Return the next batch, which `has_next` must have announced."""
        start, compiled = self._start, self._compiled.next_batch()
        length, version, attributes = _BATCH_HEAD.unpack_from(self._data, start)
        self._start += 12 + length
        if version < 2 or not (attributes & _StreamedBatch.CODEC_MASK or self._is_lenient):
            return compiled
        streamed = _StreamedBatch(self._data[start : self._start], self.longest)
        return streamed if self._is_lenient or not streamed.is_small() else compiled

    def _peek(self) -> bytes:
        return self._data[self._start : self._start + _StreamedBatch.HEADER_STRUCT.size]

    def _rewind(self, is_lenient: bool) -> None:
        self._compiled, self._start, self._is_lenient = MemoryRecords(self._data), 0, is_lenient
        self.has_next, self.size_in_bytes = self._compiled.has_next, self._compiled.size_in_bytes


def _unpack_within_bounds(self: Any) -> Iterator[ConsumerRecord]:
    if isinstance(self._records, _Fetched):
        self._records.longest = BOUNDS.get(self._tp.topic, Bounds()).record
    return workarounds._unpack_any_header(self)


def _poll_within_bounds(self: Any, max_records: int | None = None) -> list[ConsumerRecord]:
    """Return the next records of one partition's fetch, and leave the rest for the next poll."""
    if not (self.check_assignment(self._topic_partition) and self.has_more()):
        return []
    records, room = [], BOUNDS.get(self._topic_partition.topic, Bounds()).poll
    for record in self._partition_records:
        records.append(record)
        size = record.serialized_value_size
        # What an excerpt leaves out takes no memory, but skipping it holds up the event loop.
        room -= EXCERPT_BYTES + size // 32 if type(record.value) is Excerpt else size
        room -= record.serialized_key_size
        for name, value in record.headers:
            room -= _HEADER_BYTES + len(name) + len(value or b"")
        if room <= 0 or len(records) == max_records:
            self._update_position()
            return records
    self._update_position()
    self._partition_records = None
    return records


fetcher.MemoryRecords = _Fetched
fetcher.PartitionRecords._unpack_records = _unpack_within_bounds
fetcher.FetchResult.getall = _poll_within_bounds
