"""Creating Foreband's topics where they are absent, and checking them where they exist."""

import asyncio
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.settings import Settings, TopicName
from foreband.schemas.step import DAY
from foreband.stream.groups import Groups
from foreband.stream.kafka.connection import Connection, Unreachable

_MEBIBYTE = 2**20
_LARGEST, _POLICY, _RETENTION = "max.message.bytes", "cleanup.policy", "retention.ms"
_HISTORY_DAYS = 400  # enough to retrain on every season
_HISTORY: dict[str, Any] = {_RETENTION: _HISTORY_DAYS * DAY}
# Managed services take batches of 8 MiB at most, and segments of 50 MiB at least.
_CONFIGS: dict[TopicName, dict[str, Any]] = {
    "readings": _HISTORY,
    "covariates": _HISTORY,
    "forecasts": {_LARGEST: 8 * _MEBIBYTE},
    "alerts": {"retention.ms": 30 * DAY},
    "dead-letters": {"retention.ms": 30 * DAY, _LARGEST: 8 * _MEBIBYTE},
    "models": {_POLICY: "compact", "segment.bytes": 64 * _MEBIBYTE, "segment.ms": DAY},
    "state": {
        _POLICY: "compact",
        "segment.bytes": 128 * _MEBIBYTE,
        "segment.ms": DAY // 24,
        _LARGEST: 8 * _MEBIBYTE,
    },
    "placements": {"retention.ms": 30 * DAY},
    "schedules": {_LARGEST: 8 * _MEBIBYTE},
    "reconciled": {_LARGEST: 8 * _MEBIBYTE},
    "reconciled-schedules": {_LARGEST: 8 * _MEBIBYTE},
    "parts": {"retention.ms": 7 * DAY},
    "events": {_RETENTION: -1},
    "handovers": {_RETENTION: 7 * DAY, _LARGEST: 8 * _MEBIBYTE},
    "history": _HISTORY,
}
_CONFIGS["hierarchy-state"] = _CONFIGS["state"]
CHANGELOGS = {"readings": "state", "parts": "hierarchy-state"}
"""This maps each input topic that has state to the compacted topic which stores that state."""
_SINGLE_PARTITION = ("covariates", "models", "placements", "events", "handovers")
"""Every worker reads all of each of these topics, so more partitions would only lose their order.
"""
_OPTIONAL = {"placements", "events", "handovers", "reconciled-schedules"}
"""A deployment that lacks one of these topics, and may not create it, goes on without it."""
_STEPS_DOWN = {
    _LARGEST: [size * _MEBIBYTE for size in (32, 20, 16, 8, 4, 2)],
    _RETENTION: [days * DAY for days in (365, 180, 90, 60, 30, 14, 7, 3)],
}
"""These are tried in turn if ours is refused, as a broker's default may be far below its limit."""
_LONG_HORIZON = 700
"""Beyond this many steps, a snapshot with a champion and a challenger may exceed 8 MiB."""
_REPLICAS = 3
_BROKERS_DEFAULT = -1
_CREATE_SECONDS = 30

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Topics:
    """A description of the topics as the brokers have them, by short name such as `readings`."""

    partitions: Mapping[str, int]
    """The number of partitions of each topic that exists."""
    largest: Mapping[str, int]
    """The size in bytes of the largest batch that each topic accepts (`max.message.bytes`)."""
    are_new: bool = False
    """None of the topics existed before."""
    warnings: Sequence[str] = ()
    """The weaknesses in the topics' setup, such as too few replicas, that do not stop a worker."""


async def ensure_topics(connection: Connection, also: Collection[str] = ()) -> Topics:
    """Create the missing topics that the settings call for or `also` names, and describe them all.

    Existing topics are never changed. Raises `SettingsError` if one is unusable or cannot be
    created, and `Unreachable` if the brokers are not up.
    """
    settings = connection.settings
    await connection.check()
    admin = connection.client(AIOKafkaAdminClient)
    try:
        async with asyncio.timeout(_CREATE_SECONDS):
            await admin.start()
            found = await _describe(admin, settings)
            are_new, wanted = not found, set(_CONFIGS) - (_unused(settings) - set(also))
            while missing := [name for name in _CONFIGS if name in wanted and name not in found]:
                inputs = found.get("readings") or found.get("state")
                count = len(inputs) if inputs else settings.kafka.partitions
                wanted -= await create_topics(admin, settings, missing, count)
                await asyncio.sleep(0.1)  # brokers hear of a new topic a moment later
                found = await _describe(admin, settings)
            configs = await _configs(admin, settings, list(found))
            brokers = len((await admin.describe_cluster())["brokers"])
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(admin.close(), 2)
    partitions = {name: len(each) for name, each in found.items()}
    for source, changelog in CHANGELOGS.items():
        if {source, changelog} <= partitions.keys() and partitions[source] != partitions[changelog]:
            raise SettingsError(
                f"{settings.topic(source)} has {partitions[source]} partitions and "
                f"{settings.topic(changelog)} has {partitions[changelog]}, so series would part "
                "from their state; start afresh with another topic prefix and replay the history"
            )
    warnings = [*_check_compaction(settings, configs), *_risks(settings, found, configs, brokers)]
    warnings += _check_retention(settings, configs)
    largest = {name: int(config.get(_LARGEST, _MEBIBYTE)) for name, config in configs.items()}
    return Topics(partitions, largest, are_new, warnings)


def _unused(settings: Settings) -> set[str]:
    """Return the topics of the features that the settings leave off."""
    has_gates = any(settings.group(name).gate for name in (None, *settings.groups))
    second_stage = set() if settings.hierarchy else {"parts", "hierarchy-state", "reconciled"}
    schedules = set() if has_gates else {"schedules"}
    both = {"reconciled-schedules"} if second_stage or schedules else set()
    return second_stage | schedules | both | {"history"}


async def create_topics(
    admin: Any, settings: Settings, names: Sequence[TopicName], count: int
) -> set[TopicName]:
    """Create the topics `names`, and return the optional ones that the brokers refused.

    Each gets `count` partitions, unless it always has one. A refused topic is tried again with the
    brokers' default replication, unless `kafka.replication` is set, and then with lower or fewer of
    our settings. Three replicas are asked for first however few brokers are up, since Kafka also
    counts those that are down.

    Raises `SettingsError` if a required topic is refused, or `Unreachable` if the cluster has too
    few brokers so far.
    """
    asked = settings.kafka.replication
    replications = [asked] if asked else [_REPLICAS, _BROKERS_DEFAULT]
    wanted = {name: _wanted(settings, name) for name in names}
    attempts = {name: product(_offers(wanted[name]), replications) for name in names}
    refusals = dict[TopicName, tuple[Any, str]]()
    while offers := {name: offer for name in attempts if (offer := next(attempts[name], None))}:
        topics = [_new_topic(settings, name, count, *offer) for name, offer in offers.items()]
        refused = {
            topic: (error, message[0] if message and message[0] else error.__name__)
            for topic, code, *message in (await admin.create_topics(topics)).topic_errors
            if code
            and (error := errors.for_code(code)) is not errors.TopicAlreadyExistsError
            and not error.retriable
        }
        for name, (ours, _) in offers.items():
            if (topic := settings.topic(name)) in refused:
                refusals[name] = refused[topic]
                continue
            del attempts[name]
            refusals.pop(name, None)
            if changed := [key for key, value in wanted[name].items() if ours.get(key) != value]:
                taken = ", ".join(f"{key}={ours.get(key, 'their default')}" for key in changed)
                log.warning("warning: the brokers took %s only with %s", topic, taken)
    for name, (error, cause) in refusals.items():
        message = f"cannot create the topic {settings.topic(name)}: {cause}"
        if error is errors.InvalidReplicationFactorError and not asked:
            raise Unreachable(message)  # the rest of the cluster has yet to start
        if name not in _OPTIONAL:
            raise SettingsError(message)
    return set(refusals)


def _wanted(settings: Settings, name: TopicName) -> dict[str, Any]:
    """Return our settings for a topic, without those that the user has given."""
    wanted = _CONFIGS[name]
    if name == "state" and _longest_horizon(settings) > _LONG_HORIZON:
        wanted = wanted | {_LARGEST: 64 * _MEBIBYTE}
    given = settings.kafka.topic_configs.get(name, {})
    return {key: value for key, value in wanted.items() if key not in given}


def _offers(wanted: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the settings with which to ask for a topic, from `wanted` down to the bare minimum.

    Every combination comes, the better first, so one setting's limit never costs another.
    """
    choices = [
        [{key: ours}, *({key: lower} for lower in _STEPS_DOWN[key] if lower < ours), {}]
        for key, ours in wanted.items()
        if key in _STEPS_DOWN
    ]
    if segments := {key: ours for key, ours in wanted.items() if key.startswith("segment.")}:
        choices.append([segments, {}])
    needed = {key: ours for key, ours in wanted.items() if key == _POLICY}
    for chosen in product(*choices):
        yield needed | {key: value for each in chosen for key, value in each.items()}


def _new_topic(
    settings: Settings, name: TopicName, count: int, ours: Mapping[str, Any], replication: int
) -> Any:
    configs = {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in {**ours, **settings.kafka.topic_configs.get(name, {})}.items()
        if value != ""
    }
    topic = NewTopic(
        settings.topic(name), 1 if name in _SINGLE_PARTITION else count, 1, None, configs
    )
    topic.replication_factor = replication  # the constructor refuses the brokers' default
    return topic


def _longest_horizon(settings: Settings) -> int:
    try:
        return max(group.horizon for group in Groups.of(settings).settings.values())
    except ForebandError:  # whoever serves the models will say what is wrong with them
        return settings.horizon


def _check_compaction(settings: Settings, configs: Mapping[str, dict[str, str]]) -> Iterator[str]:
    """Yield warnings about compaction, and raise if a topic would delete needed records."""
    losses = dict.fromkeys(CHANGELOGS.values(), "old state") | {"models": "which is the champion"}
    for name, loss in losses.items():
        if name not in configs:
            continue
        topic, config = settings.topic(name), configs[name]
        remedy = f"set its {_POLICY} to compact"
        keeps_all = config.get("retention.ms") == config.get("retention.bytes") == "-1"
        if _POLICY not in config:
            yield f"{topic} must be compacted, which cannot be checked without DescribeConfigs"
        elif config[_POLICY] != "compact" and not (name == "models" and keeps_all):
            if name != "models" or settings.repository:
                raise SettingsError(f"{topic} would lose {loss}; {remedy}")
            yield f"{topic} would lose {loss}; {remedy} before a model is served"


def _check_retention(settings: Settings, configs: Mapping[str, dict[str, str]]) -> Iterator[str]:
    """Yield a warning for each input that keeps a short history, unless the user chose that."""
    inputs: tuple[TopicName, ...] = "readings", "covariates"
    for name in inputs:
        days = int(configs[name].get(_RETENTION) or -1) / DAY
        if 0 <= days < _HISTORY_DAYS and _RETENTION in _wanted(settings, name):
            yield (
                f"{settings.topic(name)} keeps only {days:.3g} days, which limits retraining and "
                f"replays; raise its {_RETENTION}, or state it in kafka.topic_configs"
            )
    if int(configs.get("events", {}).get(_RETENTION) or -1) >= 0:
        topic = settings.topic("events")
        yield f"{topic} would lose events that still stand; set its {_RETENTION} to -1"


def _risks(
    settings: Settings,
    found: Mapping[str, list[Any]],
    configs: Mapping[str, dict[str, str]],
    brokers: int,
) -> Iterator[str]:
    """Yield warnings about too few replicas of the state, and about missing optional topics."""
    state, replicas = settings.topic("state"), min(len(p["replicas"]) for p in found["state"])
    if replicas < (settings.kafka.replication or min(brokers, _REPLICAS)):
        yield f"{state} has a replication of only {replicas}, in a cluster of {brokers}"
    elif replicas >= _REPLICAS and configs["state"].get("min.insync.replicas") == "1":
        yield f"one broker's failure may lose commits to {state}; set min.insync.replicas to 2"
    if "placements" not in found:
        topic = settings.topic("placements")
        yield f"{topic} cannot be created, so a series split between workers is not reported"
    for topic in (settings.topic(name) for name in ("events", "handovers") if name not in found):
        yield f"{topic} cannot be created, so neither events nor `foreband load` will work"
    if "reconciled-schedules" not in {*found, *_unused(settings)}:
        topic = settings.topic("reconciled-schedules")
        yield f"{topic} cannot be created, so no reconciled schedules are published"


async def _describe(admin: Any, settings: Settings) -> dict[str, list[Any]]:
    """Return the partitions of each of our topics that exists, by short name."""
    # Asking for topics by name would make some brokers create them, with the wrong settings.
    found = {topic["topic"]: topic["partitions"] for topic in await admin.describe_topics()}
    return {name: each for name in _CONFIGS if (each := found.get(settings.topic(name)))}


async def _configs(
    admin: Any, settings: Settings, names: Sequence[str]
) -> dict[str, dict[str, str]]:
    """Return the settings of each topic, which are empty if we lack the right to see them."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, settings.topic(n)) for n in names]
    while True:
        answers = [r for each in await admin.describe_configs(resources) for r in each.resources]
        # A broker that has yet to hear of a topic must not pass for one that hides its settings.
        if not any(code and errors.for_code(code).retriable for code, *_ in answers):
            break
        await asyncio.sleep(0.1)
    found = {topic: {key: value for key, value, *_ in entries} for *_, topic, entries in answers}
    return {name: found.get(settings.topic(name), {}) for name in names}
