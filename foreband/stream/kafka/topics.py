"""Foreband's topics: created where absent, and checked where present."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.kafka.connection import Connection, close

_MEBIBYTE = 2**20
_LARGEST = "max.message.bytes"
_HISTORY: dict[str, object] = {"retention.ms": 400 * DAY}  # enough to retrain on every season
_CONFIGS: dict[str, dict[str, object]] = {
    "readings": _HISTORY,
    "covariates": _HISTORY,
    "forecasts": {_LARGEST: 8 * _MEBIBYTE},
    "alerts": {"retention.ms": 30 * DAY},
    "dead-letters": {"retention.ms": 30 * DAY, _LARGEST: 8 * _MEBIBYTE},
    "models": {"cleanup.policy": "compact", "segment.bytes": 16 * _MEBIBYTE, "segment.ms": DAY},
    "state": {
        "cleanup.policy": "compact",
        "segment.bytes": 128 * _MEBIBYTE,
        "segment.ms": DAY // 24,
        _LARGEST: 64 * _MEBIBYTE,
    },
}
_UNSPLIT = ("covariates", "models")
"""Every worker reads all of these, so more partitions would only lose their order."""
_CREATE_SECONDS = 30


@dataclass(frozen=True)
class Topics:
    """The topics as the brokers have them, by short name such as `readings`."""

    partitions: Mapping[str, int]
    largest: Mapping[str, int]
    """The bytes of the largest batch that each takes."""
    are_new: bool = False
    """None of them was there before."""


async def ensure_topics(connection: Connection) -> Topics:
    """Create what is missing. Raises SettingsError if the state topic does not fit."""
    settings = connection.settings
    await connection.check()
    admin = connection.client(AIOKafkaAdminClient)
    try:
        async with asyncio.timeout(_CREATE_SECONDS):
            await admin.start()
            partitions = await _partitions(admin, settings)
            are_new = not partitions
            while len(partitions) < len(_CONFIGS):
                await _create(admin, settings, partitions)
                await asyncio.sleep(0.1)  # brokers hear of a new topic a moment later
                partitions = await _partitions(admin, settings)
            configs = await _configs(admin, settings)
    finally:
        await close(admin.close())
    if partitions["readings"] != partitions["state"]:
        raise SettingsError(
            f"{settings.topic('readings')} has {partitions['readings']} partitions and "
            f"{settings.topic('state')} has {partitions['state']}, so series would part from "
            "their state; start afresh with another topic prefix and replay the history"
        )
    if configs["state"].get("cleanup.policy", "compact") != "compact":
        raise SettingsError(
            f"{settings.topic('state')} would lose old state; set its cleanup.policy to compact"
        )
    largest = {name: int(config.get(_LARGEST, _MEBIBYTE)) for name, config in configs.items()}
    return Topics(partitions, largest, are_new)


async def _partitions(admin: Any, settings: Settings) -> dict[str, int]:
    # Asking for topics by name would make some brokers create them, with the wrong settings.
    found = {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}
    return {name: count for name in _CONFIGS if (count := found.get(settings.topic(name)))}


async def _create(admin: Any, settings: Settings, present: Mapping[str, int]) -> None:
    brokers = len((await admin.describe_cluster())["brokers"])
    replication = settings.kafka.replication or min(brokers, 3)
    count = present.get("readings") or present.get("state") or settings.kafka.partitions
    missing = [
        NewTopic(
            settings.topic(name),
            1 if name in _UNSPLIT else count,
            replication,
            topic_configs={key: str(value) for key, value in config.items()},
        )
        for name, config in _CONFIGS.items()
        if name not in present
    ]
    for topic, code, *message in (await admin.create_topics(missing)).topic_errors:
        error = errors.for_code(code)
        if code and error is not errors.TopicAlreadyExistsError and not error.retriable:
            cause = message[0] if message and message[0] else error.__name__
            raise SettingsError(f"cannot create the topic {topic}: {cause}")


async def _configs(admin: Any, settings: Settings) -> dict[str, dict[str, str]]:
    """The settings of each topic. They are empty for one whose settings we may not see."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, settings.topic(n)) for n in _CONFIGS]
    found = {
        topic: {key: value for key, value, *_ in entries}
        for response in await admin.describe_configs(resources)
        for *_, topic, entries in response.resources
    }
    return {name: found.get(settings.topic(name), {}) for name in _CONFIGS}
