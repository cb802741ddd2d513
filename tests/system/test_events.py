"""Events on real Kafka: one answer each, across partitions, crashes and restores."""

import json

from foreband.schemas.events import Events
from foreband.stream.kafka.partitioners import crc32
from tests.system.harness import Deployment, label, reading, readings, until

DIES_ONCE_ANSWERED = """
import os
from aiokafka import AIOKafkaProducer
from foreband.cli.main import main
from foreband.stream.kafka.checkpoint import Checkpoint

write = Checkpoint.write

async def write_or_die(self, listener):
    if ("events", 0) in self.outbox.records:
        self.partition.writer.producer.commit_transaction = lambda: os._exit(1)
    await write(self, listener)

Checkpoint.write = write_or_die
main()
"""
NAMES = [f"feeder-{n}" for n in range(12)]
A, OLD = NAMES[:2]
B, NEW = (
    next(name for name in names if crc32(name.encode(), 4) != crc32(apart.encode(), 4))
    for names, apart in ((NAMES[2:], A), ([f"new-{n}" for n in range(9)], OLD))
)


def event(series, kind, *hours, **more):
    times = dict(zip(("from", "to"), map(label, hours), strict=False))
    return "events", None, json.dumps({"series": series, "kind": kind} | times | more).encode()


def answers(service, count):
    def found():
        own = [each for each in service.records("events") if b'"status"' in each.value]
        return len(own) >= count and [json.loads(each.value) for each in own]

    return until(found, 60)


def test_events_are_answered_once_and_act_across_partitions_and_restarts(kafka, tmp_path):
    def send(records):  # as librdkafka would, which a renamed series' state must follow
        service.produce(records, lambda key: key and crc32(key, 4))
        service.settle()

    def forecast(series, hour):
        own = service.messages("forecasts", series)
        return next(each for each in own if each["issued_at"] == label(hour))

    with Deployment(kafka, tmp_path) as service:
        doomed = service.worker(DIES_ONCE_ANSWERED)
        send(readings(NAMES, range(200)))
        sent = [
            event(A, "transfer", 204, 300, other=B),
            event(OLD, "rename", 200, other=NEW),
            event(A, "outage", 210, 220),
            event("nobody", "exclude"),
            event(A, "transfer", 400, other="nobody"),
            event(A, "exclude", 9, 3),
            ("events", None, b"{"),
            event(NAMES[-1], "reset"),
        ]
        service.produce(sent)
        assert doomed.refusal()
        worker = service.worker()
        said = answers(service, 6)
        assert [(each["offset"], each["status"][0]) for each in said] == [
            *zip((0, 1, 2, 3, 4, 7), "aarrra", strict=True)
        ]
        letters = [each["kind"] for each in service.messages("dead-letters")]
        assert letters == ["clash", "unknown_series", "unknown_series", "bad_time", "malformed"]
        until(lambda: len(service.records("handovers")) == 2 and NEW in service.stored(), 60)
        send([reading(NAMES[-1], 200)])
        worker.kill()

        worker = service.worker()
        send(readings([A, B, NEW, OLD], [200]) + readings([NAMES[-1]], [201]))
        carrier, carried = forecast(A, 200), forecast(B, 200)
        assert carried["median"][3:] == [0] * 3 and min(carrier["median"][3:]) > 150 > max(
            carrier["median"][:3]
        )
        assert carrier["events"][0]["id"] == said[0]["id"]
        assert forecast(NEW, 200)["status"] == "fallback" and worker.metric("series") == 12
        assert service.messages("dead-letters", OLD)[0]["kind"] == "retired"
        stored = service.stored().forecaster_of(NAMES[-1])
        assert stored.presence.state.sequence[stored.series_index.rows[NAMES[-1]]] == 2

        service.produce([event(A, "withdraw", id=said[0]["id"])])
        assert len(answers(service, 7)) == 7
        send(readings([A, B], [201]))
        assert all(0 < min(forecast(name, 201)["median"]) < 150 for name in (A, B))
        standing = Events()
        for record in service.records("events"):
            standing.follow(record.value)
        assert [each.kind for each in standing] == ["rename", "reset"]
        assert not service.records("alerts") and len(service.records("handovers")) == 2
