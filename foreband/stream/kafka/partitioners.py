"""The default partitioners of the main Kafka clients, to place keys as another producer does."""

import zlib
from collections.abc import Callable

from aiokafka import partitioner

Partitioner = Callable[[bytes, int], int]
"""A partitioner takes a key and the number of partitions, and returns the key's partition."""


def murmur2(key: bytes, partitions: int) -> int:
    """Return the partition that Java's client and aiokafka give a key."""
    return int(partitioner.murmur2(key) & 0x7FFFFFFF) % partitions


def crc32(key: bytes, partitions: int) -> int:
    """Return the partition that librdkafka, and so confluent-kafka and kcat, give a key."""
    return zlib.crc32(key) % partitions


def fnv1a(key: bytes, partitions: int) -> int:
    """Return the partition that Sarama, and so Telegraf, gives a key.

    Sarama takes the absolute value of the signed 32-bit FNV-1a hash, whereas Java masks the sign
    bit.
    """
    hashed = 0x811C9DC5
    for byte in key:
        hashed = (hashed ^ byte) * 0x01000193 & 0xFFFFFFFF
    return min(hashed, 2**32 - hashed) % partitions


PARTITIONERS: dict[str, Partitioner] = {"murmur2": murmur2, "crc32": crc32, "fnv1a": fnv1a}
