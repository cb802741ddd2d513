"""Workarounds for faults of aiokafka 0.14. Only this and `unpacking` use its private members.

Importing the module patches the library. tests/stream/kafka/test_workarounds.py fails when one of
those members changes, so that its workaround is reviewed.
"""

import asyncio
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import aiokafka.client
from aiokafka import ConsumerRecord, OffsetAndMetadata, TopicPartition, errors
from aiokafka.conn import OAuthAuthenticator
from aiokafka.consumer import fetcher
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record import default_records
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from isal import igzip

_RETRY_SECONDS = 0.1
_METADATA_SECONDS = (2, 2, 4)

unpack_records = fetcher.PartitionRecords._unpack_records
send_token = OAuthAuthenticator.step
update_metadata = aiokafka.client.AIOKafkaClient._metadata_update


def _is_abort_marker(_: object, batch: Iterator[Any]) -> bool:
    """Return whether a control batch marks an aborted transaction.

    Compaction may leave a marker as an empty batch, on which aiokafka's own check raises for ever.
    """
    marker = next(batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)


def _unpack_any_header(self: Any) -> Iterator[ConsumerRecord]:
    """Yield the fetched records, even if a header's name is not UTF-8.

    Brokers accept such a name, but aiokafka raises on it and cannot get past the record.
    """
    try:
        yield from unpack_records(self)
    except UnicodeDecodeError:
        self._records.read_leniently_from(self.next_fetch_offset)
        yield from unpack_records(self)


async def _acknowledge_refusal(self: Any, answer: bytes | None) -> Any:
    """Acknowledge a broker's refusal of a token, so that the broker goes on to fail the login.

    OAUTHBEARER (RFC 7628) requires this extra message. aiokafka takes the refusal for a success.
    """
    return (b"\x01", True) if answer else await send_token(self, answer)


async def _skip_hung_brokers(self: Any, cluster: Any, topics: Any) -> bool:
    """Update the metadata with short timeouts first, and disconnect brokers that left the cluster.

    Otherwise each client would wait out a request on a hung broker, and perhaps one for metadata
    too. A worker uses its clients one after another, so those waits would add up.
    """
    updated = False
    if cluster is self.cluster:
        topics = topics or getattr(self, "_idle_topics", None)
    for seconds in (*_METADATA_SECONDS, None):  # each attempt picks a broker at random
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                updated = bool(await update_metadata(self, cluster, topics))
            break
    for (node, _), link in list(self._conns.items()):
        if isinstance(node, int) and self.cluster.broker_metadata(node) is None:
            link.close()  # Kafka has fenced it, and this fails what is waiting there
    return updated


def _gzip_quickly(payload: bytes) -> bytes:
    """Compress with ISA-L. aiokafka uses zlib's slowest level, which costs more than a forecast."""
    return igzip.compress(payload, compresslevel=1)


# The builder is compiled, unless aiokafka's extensions are absent.
vars(sys.modules[default_records.DefaultRecordBatchBuilder.__module__])["gzip_encode"] = (
    _gzip_quickly
)
# ISA-L also decompresses several times as fast as zlib.
vars(sys.modules[default_records.DefaultRecordBatch.__module__])["gzip_decode"] = igzip.decompress
aiokafka.client.AIOKafkaClient._metadata_update = _skip_hung_brokers
fetcher.PartitionRecords._contains_abort_marker = _is_abort_marker
fetcher.PartitionRecords._unpack_records = _unpack_any_header
OAuthAuthenticator.step = _acknowledge_refusal
# Or asking after a deleted topic would make most brokers create it, with the wrong settings.
aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


def track_when_idle(client: Any, topic: str) -> None:
    """Make a client refresh the metadata of `topic` alone, whenever it tracks no other.

    aiokafka would ask for every topic in the cluster, and parse the answer on the event loop.
    """
    (getattr(client, "client", None) or client._client)._idle_topics = {topic}


def wait_for_polls(consumer: Any) -> None:
    """Keep a started consumer from fetching again while a batch of the usual length runs.

    After 100 ms, for which it has no option, aiokafka asks for the quiet partitions alone. The
    broker holds that fetch open, and the next `poll` would have to queue behind it.
    """
    consumer._fetcher._prefetch_backoff *= 10


async def committed(
    consumer: Any, partitions: Sequence[TopicPartition]
) -> dict[TopicPartition, OffsetAndMetadata]:
    """Return the group's committed offsets, with -1 where the coordinator says that there is none.

    aiokafka drops an error about the whole request, such as a coordinator that has moved, and then
    reports that nothing was ever committed. This retries until it has a real answer, so call it
    with a timeout.
    """
    coordinator, numbers = consumer._coordinator, defaultdict(list)
    for topic, number in partitions:
        numbers[topic].append(number)
    request = OffsetFetchRequest(coordinator.group_id, list(numbers.items()))
    while partitions:
        try:
            await coordinator.ensure_coordinator_known()
            answer = await coordinator._send_req(request)
            found = {
                TopicPartition(topic, number): (code, OffsetAndMetadata(offset, metadata))
                for topic, entries in answer.topics
                for number, offset, metadata, code in entries
            }
            for code in (answer.error_code, *(code for code, _ in found.values())):
                if code:
                    raise errors.for_code(code)(coordinator.group_id)
            if found.keys() >= set(partitions):
                return {partition: found[partition][1] for partition in partitions}
        except errors.KafkaError as error:
            if not error.retriable:
                raise
            coordinator.coordinator_dead()
        await asyncio.sleep(_RETRY_SECONDS)
    return {}


def stop_at_denial(producer: Any) -> list[Exception]:
    """Make a denied right end a transactional producer, and return the list that collects denials.

    aiokafka forgets which partitions it could not add to the transaction, and then writes to them.
    Unless the broker checks, those records are later committed with some other transaction.
    """
    denials: list[Exception] = []

    def end(denial: Exception) -> None:
        denials.append(denial)
        raise denial

    producer._txn_manager.error_transaction = end
    return denials


async def stop(client: Any, seconds: float) -> None:
    """Stop a producer or a consumer, by force after `seconds`.

    Left alone, a producer retries its last batches for ever, and a consumer whose fetch is pausing
    after an error leaves its connections open.
    """
    stopping = asyncio.ensure_future(client.stop())
    await asyncio.wait([stopping], timeout=seconds)
    tasks = [stopping]
    if sender := getattr(client, "_sender", None):
        tasks.append(sender.sender_task)
    else:
        tasks.append(getattr(client._coordinator, "_coordination_task", None))
        tasks.append(getattr(client._coordinator, "_heartbeat_task", None))
        tasks.append(getattr(client._fetcher, "_fetch_task", None))
    for task in filter(None, tasks):
        while not task.done():  # some take the first cancellation as a request to finish
            task.cancel()
            await asyncio.wait([task], timeout=_RETRY_SECONDS)
        with suppress(asyncio.CancelledError):
            task.exception()  # a client that has failed raises that failure again
    await (client.client if sender else client._client).close()
