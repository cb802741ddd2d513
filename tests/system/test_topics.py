import asyncio
from contextlib import aclosing
from itertools import starmap
from types import SimpleNamespace

import aiokafka.client
import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import NewTopic
from aiokafka.record.memory_records import MemoryRecords

from foreband.local import Kafka
from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.kafka import feeds, workarounds
from foreband.stream.kafka.clients import follow, publish
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.topics import create_topics, ensure_topics
from tests.commands import run
from tests.system.harness import Deployment, readings, until
from tests.system.operator import AUTHORIZER, Operator


def deployment_with(kafka, folder, name, partitions, **config):
    service = Deployment(kafka, folder)
    topic = service.settings.topic(name)
    wanted = NewTopic(topic, partitions, 1, topic_configs=config)
    service.admin(lambda admin: admin.create_topics([wanted]))
    until(lambda: topic in service.admin(lambda admin: admin.list_topics()))
    return service


def create_by_policy(service, names, partitions, allows):
    """Create topics as on a service that takes a setting only if `allows(key, value)`."""

    async def create(admin):
        async def by_policy(topics):
            refused = [t for t in topics if not all(starmap(allows, t.topic_configs.items()))]
            answer = await admin.create_topics([t for t in topics if t not in refused])
            answer.topic_errors += [(topic.name, 44, "against the policy") for topic in refused]
            return answer

        policed = SimpleNamespace(create_topics=by_policy)
        await create_topics(policed, service.settings, names, partitions)

    service.admin(create)


def test_workers_that_start_together_fit_the_state_to_the_readings(kafka, tmp_path):
    service = deployment_with(kafka, tmp_path, "readings", 3)

    async def race():
        return await asyncio.gather(*(ensure_topics(service.connection) for _ in range(3)))

    for topics in asyncio.run(race()):
        assert (topics.partitions["state"], topics.partitions["covariates"]) == (3, 1)
        assert topics.largest["state"] == 2**23 > topics.largest["readings"]


def test_a_state_topic_that_is_not_compacted_is_refused(kafka, tmp_path):
    service = deployment_with(kafka, tmp_path, "state", 2)
    with pytest.raises(SettingsError, match=r"cleanup\.policy"):
        asyncio.run(ensure_topics(service.connection))


def test_a_models_topic_that_forgets_is_refused_where_models_are_served(kafka, tmp_path):
    service = deployment_with(kafka, tmp_path, "models", 1)
    with pytest.raises(SettingsError, match=r"models would lose .* cleanup\.policy to compact"):
        asyncio.run(ensure_topics(service.connection))
    without = Connection(Settings(**service.said | {"repository": None}))
    (warning,) = asyncio.run(ensure_topics(without)).warnings
    assert "before a model is served" in warning


def test_settings_that_may_not_be_seen_get_a_warning(start, tmp_path):
    service = Deployment(broker := start(Kafka(tmp_path, properties=AUTHORIZER)), tmp_path)
    operator = Operator(broker.address)
    with (
        operator.denying("DESCRIBE_CONFIGS", "TOPIC", service.settings.prefix),
        operator.denying("CREATE", "TOPIC", service.settings.topic("placements")),
        operator.denying("CREATE", "BROKER", "kafka-cluster"),
        service,
    ):
        topics = asyncio.run(ensure_topics(service.connection))
        service.worker()
        service.publish(records := readings("a", range(3)))
        service.assert_unbroken(records)
    assert [each.partition(" ")[0].partition(".")[2] for each in topics.warnings] == [
        "state",
        "models",
        "placements",
    ]
    broker.kill()


@pytest.mark.parametrize("allowed", [("max.", "retention.", "cleanup."), ("cleanup.",)])
def test_topics_are_created_without_the_tuning_that_a_service_refuses(kafka, tmp_path, allowed):
    service, names = Deployment(kafka, tmp_path), ["state", "models", "readings"]
    create_by_policy(service, names, 2, lambda key, _: key.startswith(allowed))
    topics = asyncio.run(ensure_topics(service.connection))  # refuses state that is not compacted
    assert topics.partitions["state"] == 2
    assert (topics.largest["state"] == 2**23) == ("max." in allowed)


@pytest.mark.parametrize(("mebibytes", "days"), [(8, 90), (20, 7)])
def test_a_refused_setting_steps_down_and_short_retention_is_told(kafka, tmp_path, mebibytes, days):
    service = Deployment(kafka, tmp_path, horizon=1008)
    most = {"max.message.bytes": mebibytes * 2**20, "retention.ms": days * DAY}
    names = ["state", "dead-letters", "readings"]
    create_by_policy(
        service, names, 1, lambda key, value: key not in most or int(value) <= most[key]
    )
    topics = asyncio.run(ensure_topics(service.connection))
    assert (topics.largest["state"], topics.largest["dead-letters"]) == (mebibytes * 2**20, 2**23)
    (warning,) = topics.warnings
    assert f"readings keeps only {days} days" in warning
    stated = {"kafka": {"topic_configs": {"readings": {"retention.ms": days * DAY}}}}
    assert not asyncio.run(ensure_topics(Connection(Settings(**service.said | stated)))).warnings


def test_an_events_topic_that_deletes_records_gets_a_warning(kafka, tmp_path):
    service = Deployment(kafka, tmp_path)
    create_by_policy(service, ["events"], 1, lambda key, _: key != "retention.ms")
    (warning,) = asyncio.run(ensure_topics(service.connection)).warnings
    assert "events would lose events that still stand" in warning


def test_an_idle_client_does_not_ask_for_every_topic(kafka, tmp_path, monkeypatch):
    service, asked, request = Deployment(kafka, tmp_path), [], aiokafka.client.MetadataRequest
    monkeypatch.setattr(
        aiokafka.client, "MetadataRequest", lambda topics: asked.append(topics) or request(topics)
    )

    async def idle():
        await ensure_topics(connection := service.connection)
        async with (
            connection.consumer(metadata_max_age_ms=20) as consumer,
            connection.started(AIOKafkaProducer, metadata_max_age_ms=20),
            asyncio.timeout(30),
        ):
            consumer.assign([])
            await asyncio.to_thread(until, lambda: len(asked) > 12, 20)
            assert asked[-1] == [service.settings.topic("covariates")]
            first = TopicPartition(service.settings.topic("readings"), 0)
            assert await feeds.end_offsets(consumer, [first]) == {first: 0}

    asyncio.run(idle())
    assert None not in asked


def test_a_topics_settings_can_be_given_or_left_to_the_broker(kafka, tmp_path):
    configs = {"state": {"max.message.bytes": 2**24}, "forecasts": {"max.message.bytes": ""}}
    service = Deployment(kafka, tmp_path, kafka={"topic_configs": configs})
    largest = asyncio.run(ensure_topics(service.connection)).largest
    assert (largest["state"], largest["forecasts"]) == (2**24, largest["readings"])


def test_a_long_horizon_gets_room_for_its_snapshots(kafka, tmp_path):
    service = Deployment(kafka, tmp_path, groups={"far": {"series": ["f*"], "horizon": 1008}})
    assert asyncio.run(ensure_topics(service.connection)).largest["state"] == 2**26


def test_more_replicas_than_brokers_is_refused(kafka, tmp_path):
    service = Deployment(kafka, tmp_path, kafka={"replication": 3})
    with pytest.raises(SettingsError, match=r"cannot create the topic .*replicat"):
        asyncio.run(ensure_topics(service.connection))


def test_a_worker_says_which_settings_have_no_effect(kafka, tmp_path):
    with deployment_with(kafka, tmp_path, "readings", 3) as service:
        worker = service.worker(kafka={"partitions": 12})
        until(lambda: "exist with 3 partitions, not 12" in worker.process.output())
        assert f"there is no model '{service.settings.model}'" in worker.process.output()


def test_a_reader_is_told_of_an_unknown_prefix_and_of_a_missing_model(kafka, tmp_path):
    settings = Deployment(kafka, tmp_path).settings
    where = "--brokers", settings.brokers, "--prefix", settings.prefix
    assert "no topics with the prefix" in run("models", "list", *where).stderr
    again = run("models", "list", *where, "--repository", tmp_path).stderr
    assert again == f"warning: there is no model 'default' in {tmp_path}\n"


def test_a_series_is_followed_by_its_key_where_a_record_names_none(kafka, tmp_path):
    service = Deployment(kafka, tmp_path)
    wanted = [b'{"kind": "malformed"}', b"power value=1 0", b'{"series": 7}']
    keyed = [
        (b"8", b"{}"),
        (b"7", b'{"series": "8"}'),
        *zip([b"7", b"7", None], wanted, strict=True),
    ]
    service.produce([("readings", *record) for record in keyed], partition=lambda key: 0)

    async def first_three():
        following = follow(service.settings, "readings", True, ["7"])
        async with asyncio.timeout(30), aclosing(following) as values:
            return [await anext(values) for _ in wanted]

    assert asyncio.run(first_three()) == wanted


def test_state_is_read_past_a_marker_that_compaction_has_emptied(kafka, tmp_path):
    config = {"segment.ms": "100", "delete.retention.ms": "1", "min.cleanable.dirty.ratio": "0"}
    service = deployment_with(
        kafka, tmp_path, "state", 1, **config, **{"cleanup.policy": "compact"}
    )
    topic = service.settings.topic("state")

    async def abort():
        async with service.connection.started(AIOKafkaProducer, transactional_id=topic) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait(topic, b"aborted", b"a")
        async with service.connection.started(AIOKafkaProducer, transactional_id=topic):
            pass

    def is_emptied():
        service.produce([("state", b"b", b"kept")])  # rolls a segment, so the cleaner runs again
        segment = kafka.directory / "data" / f"{topic}-0" / f"{0:020}.log"
        try:
            batches = MemoryRecords(segment.read_bytes())
        except FileNotFoundError:  # the cleaner is swapping it for the cleaned one
            return False
        return any(b.is_control_batch and not list(b) for b in iter(batches.next_batch, None))

    asyncio.run(abort())
    until(is_emptied, 60)
    assert {record.value for record in service.records("state")} == {b"kept"}


def test_polls_give_each_reading_once_in_order_and_within_their_bound(kafka, tmp_path):
    service, sent = Deployment(kafka, tmp_path), readings("a", range(90))

    async def poll_while_publishing():
        await publish(service.settings, sent[:1])
        topic, batches = service.settings.topic("readings"), []
        count = service.settings.kafka.partitions
        async with service.connection.consumer() as consumer, asyncio.timeout(60):
            workarounds.wait_for_polls(consumer)
            consumer.assign([TopicPartition(topic, number) for number in range(count)])
            publishing = asyncio.create_task(publish(service.settings, sent[1:], rate=200))
            while sum(map(len, batches)) < len(sent):
                batches.append([r.value for _, some in await feeds.poll(consumer, 7) for r in some])
                await asyncio.sleep(0.03)
            await publishing
        return batches

    batches = asyncio.run(poll_while_publishing())
    assert [value for batch in batches for value in batch] == [value for *_, value in sent]
    assert max(map(len, batches)) <= 7
