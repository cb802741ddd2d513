import json

from aiokafka import ConsumerRecord, TopicPartition

from foreband.schemas.decoding import Decoder
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.placements import find_splits
from foreband.stream.kafka.processor import Processor
from foreband.stream.kafka.restorer import Newest
from foreband.stream.kafka.topics import Topics

NAMES = ("readings", "forecasts", "alerts", "dead-letters", "state")
TOPICS = Topics(dict.fromkeys(NAMES, 2), dict.fromkeys(NAMES, 2**20))
NOW = 1_800_000_000_000


def record(value, key=None, offset=0):
    return ConsumerRecord("foreband.readings", 0, offset, NOW, 0, key, value, None, 0, 0, ())


def prepare(*backlogs, **said):
    """A processor, and a partition with one reading for each series in each backlog."""
    settings = Settings(horizon=3, **said)
    groups, partitions = Groups.of(settings), []
    for number, names in enumerate(backlogs):
        partition = Partition(
            TopicPartition("foreband.readings", number),
            None,
            PartitionState(groups, settings.input),
        )
        for offset, name in enumerate(names):
            body = {"series": name, "time": "2024-01-01T00:00:00Z", "value": 1}
            partition.backlog.append(record(json.dumps(body).encode(), offset=offset))
        partitions.append(partition)
    return Processor(settings, groups, {}, Decoder(settings.input, settings.limits)), partitions


def process(processor, partitions, topics=TOPICS, awaited=()):
    return processor.process(processor.decode(partitions, topics, NOW), partitions, awaited, NOW)


def written(checkpoints, topic):
    return [
        json.loads(value)
        for checkpoint in checkpoints
        for (name, _), records in checkpoint.outbox.records.items()
        if name == topic
        for _, value, _ in records
    ]


def test_a_batch_is_bounded_and_shared_between_partitions():
    processor, partitions = prepare("abcdef", "ghijkl")
    processor.admission.most_readings = 4
    checkpoints = process(processor, partitions)
    assert sorted(each["series"] for each in written(checkpoints, "forecasts")) == list("abgh")


def test_the_limit_on_series_counts_all_of_a_workers_partitions():
    processor, partitions = prepare("ab", "cd", limits={"series": 3})
    (letter,) = written(process(processor, partitions), "dead-letters")
    assert (letter["kind"], letter["offset"]) == ("over_limit", 1)


def test_a_partition_that_is_being_restored_counts_too_and_is_checked_for_splits_later():
    processor, (served, awaited) = prepare("ab", "a", limits={"series": 3})
    awaited.commit = Commit(series=2)
    topics = Topics(TOPICS.partitions | {"placements": 1}, TOPICS.largest | {"placements": 2**20})
    checkpoints = process(processor, [served], topics, [awaited])
    assert [letter["kind"] for letter in written(checkpoints, "dead-letters")] == ["over_limit"]
    process(processor, [awaited])
    (placement,) = written(checkpoints, "placements")
    find_splits([record(json.dumps(placement).encode())], [served, awaited])
    assert not served.splits and [alert.kind for alert in awaited.splits] == ["split_series"]


def test_a_fleet_that_falls_silent_is_reported_in_bounded_batches():
    processor, (partition,) = prepare("abcde", silent_after="1min")
    process(processor, [partition])
    processor.admission.most_readings = 2
    ticks = [processor.tick({partition: NOW + 61_000}, TOPICS) for _ in range(4)]
    assert [len(written(checkpoints, "alerts")) for checkpoints in ticks] == [2, 2, 1, 0]


def test_a_restore_gets_each_series_whole_and_without_its_deleted_keys():
    newest = Newest()
    for key in (b"%d%b" % (n, end) for end in (b"", b"\x001") for n in range(600)):
        newest.add([record(b"old", key), record(b"new", key)])
    newest.add([record(None, key) for key in (b"7", b"7\x001", b"never")])
    parts = list(newest.drain())
    assert len(parts) > 1 and sum(map(len, parts)) == 2 * 599
    assert all(
        part[key.partition(b"\0")[0]] == part[key] == b"new" for part in parts for key in part
    )


def test_a_history_that_is_sent_series_by_series_is_not_decoded_far_beyond_its_next_gate():
    settings = Settings(horizon=40, gate="10:00")
    groups, decoder, decoded = Groups.of(settings), Decoder(settings.input, settings.limits), []
    decode = decoder.readings
    decoder.readings = lambda *parts: decoded.append(parts) or decode(*parts)
    state = PartitionState(groups, settings.input)
    partition = Partition(TopicPartition("foreband.readings", 0), None, state)
    for hour in range(500):
        body = {
            "series": "a",
            "time": f"2024-01-{1 + hour // 24:02}T{hour % 24:02}:00Z",
            "value": 1,
        }
        partition.backlog.append(record(json.dumps(body).encode(), offset=hour))
    (checkpoint,) = Processor(settings, groups, {}, decoder).decode([partition], TOPICS, NOW)
    assert (len(checkpoint.readings), len(decoded)) == (10, 26)
