"""Stores a state record that is larger than its topic takes as several records.

The first piece has the record's own key. Each further one has that key, two zero bytes and its
number from 1. Its value begins with the CRC-32 of the first piece, so that a piece which is left
over from an earlier value is never joined to a later one.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping

from foreband.stream.kafka.outbox import OVERHEAD, Record

_MARK = b"\0\0"


class Pieces:
    """The number of further pieces that each record of one state partition may have."""

    def __init__(self) -> None:
        self._counts: dict[bytes, int] = {}
        self._unconfirmed: dict[bytes, int] = {}

    def split(self, records: Iterable[Record], largest: int) -> Iterator[Record]:
        """Yield `records` in pieces for a topic that takes `largest` bytes.

        The pieces that a record no longer needs get tombstones, again and again until `confirm`.
        """
        size = max(largest - OVERHEAD, largest // 2)
        self._unconfirmed = {}
        for key, value, headers in records:
            assert key is not None
            if key not in self._counts and len(value or b"") <= size:
                yield key, value, headers
                continue
            yield key, (first := value and value[:size]), headers
            rest = [value[at : at + size] for at in range(size, len(value), size)] if value else []
            self._counts[key] = most = max(self._counts.get(key, 0), len(rest))
            self._unconfirmed[key], tag = len(rest), _tag(first or b"")
            for n in range(most):
                yield _key(key, n + 1), tag + rest[n] if n < len(rest) else None, []

    def confirm(self) -> None:
        """Note that the records of the last `split` have been committed."""
        for key, count in self._unconfirmed.items():
            self._counts[key] = count
            if not count:
                del self._counts[key]
        self._unconfirmed = {}

    def join(self, values: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
        """Return whole records, given the newest value of each of their keys and pieces."""
        whole = {}
        for key, first in values.items():
            if is_piece(key):
                continue
            whole[key], rest = first, list[bytes]()
            while piece := values.get(_key(key, len(rest) + 1)):
                rest.append(piece)
            if rest:
                self._counts[key], tag = len(rest), _tag(first)
                whole[key] += b"".join(each[len(tag) :] for each in rest if each.startswith(tag))
        return whole


def is_piece(key: bytes) -> bool:
    """Return whether a key is that of a further piece of some record."""
    return _MARK in key


def _key(key: bytes, number: int) -> bytes:
    return b"%b%b%d" % (key, _MARK, number)


def _tag(first: bytes) -> bytes:
    return zlib.crc32(first).to_bytes(4)
