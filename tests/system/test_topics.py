import asyncio

import pytest
from aiokafka.admin import NewTopic

from foreband.schemas.errors import SettingsError
from foreband.stream.kafka.topics import ensure_topics
from tests.system.harness import Deployment, until


def deployment_with(kafka, folder, name, partitions):
    service = Deployment(kafka, folder)
    topic = service.settings.topic(name)
    service.admin(lambda admin: admin.create_topics([NewTopic(topic, partitions, 1)]))
    until(lambda: topic in service.admin(lambda admin: admin.list_topics()))
    return service


def test_workers_that_start_together_fit_the_state_to_the_readings(kafka, tmp_path):
    service = deployment_with(kafka, tmp_path, "readings", 3)

    async def race():
        return await asyncio.gather(*(ensure_topics(service.connection) for _ in range(3)))

    for topics in asyncio.run(race()):
        assert (topics.partitions["state"], topics.partitions["covariates"]) == (3, 1)
        assert topics.largest["state"] > 2**25 > topics.largest["readings"]


def test_a_state_topic_that_is_not_compacted_is_refused(kafka, tmp_path):
    service = deployment_with(kafka, tmp_path, "state", 2)
    with pytest.raises(SettingsError, match=r"cleanup\.policy"):
        asyncio.run(ensure_topics(service.connection))


def test_more_replicas_than_brokers_is_refused(kafka, tmp_path):
    service = Deployment(kafka, tmp_path, kafka={"replication": 3})
    with pytest.raises(SettingsError, match=r"cannot create the topic .*replicat"):
        asyncio.run(ensure_topics(service.connection))
