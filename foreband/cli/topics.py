"""The commands `foreband replay` and `foreband tail`, which write and read Kafka topics."""

import sys
from enum import StrEnum
from itertools import chain
from typing import Annotated

from foreband.cli.flags import Config, FileFlags, GridFlags, KafkaFlags, flag
from foreband.schemas.errors import SettingsError


class Topic(StrEnum):
    """The topics that `tail` can read, without their prefix."""

    forecasts = "forecasts"
    schedules = "schedules"
    reconciled = "reconciled"
    reconciled_schedules = "reconciled-schedules"
    alerts = "alerts"
    dead_letters = "dead-letters"
    models = "models"
    readings = "readings"
    covariates = "covariates"
    events = "events"


class Partitioner(StrEnum):
    """The hash functions by which Kafka clients assign a key to a partition."""

    murmur2 = "murmur2"
    crc32 = "crc32"
    fnv1a = "fnv1a"


def replay(
    file: FileFlags,
    grid: GridFlags,
    kafka: KafkaFlags,
    rate: Annotated[
        float | None, flag("Send at most this many readings a second (default no limit).", "N")
    ] = None,
    stdout: Annotated[bool, flag("Print JSON lines, for `pipe`.", None, "--stdout")] = False,
    partitioner: Annotated[
        Partitioner,
        flag("Match the live producer: Java (the default), librdkafka, or Sarama and Telegraf."),
    ] = Partitioner.murmur2,
) -> None:
    """Publish a file as covariates and readings.

    \b
    foreband replay load.csv --target demand --brokers 127.0.0.1:9092
    """
    import asyncio

    from foreband.stream.groups import Groups
    from foreband.stream.kafka.clients import publish
    from foreband.stream.kafka.partitioners import PARTITIONERS
    from foreband.tables.records import covariate_records, reading_records

    if rate is not None and not rate >= 0:
        raise SettingsError("--rate must not be negative; leave it out for no limit")
    settings = grid.settings(kafka)
    table = file.read(settings)
    groups = set(map(Groups.of(settings).group_of, table.readings["series"].unique()))
    covariates, readings = covariate_records(table, sorted(groups)), reading_records(table)
    if stdout:
        sys.stdout.buffer.writelines(value + b"\n" for _, _, value in chain(covariates, readings))
        return
    asyncio.run(publish(settings, covariates, None, PARTITIONERS[partitioner]))
    count = asyncio.run(publish(settings, readings, rate, PARTITIONERS[partitioner]))
    print(f"published {count} readings", file=sys.stderr)


def tail(
    kafka: KafkaFlags,
    config: Config = None,
    topic: Annotated[Topic, flag("The topic to print (default forecasts).")] = Topic.forecasts,
    series: Annotated[list[str] | None, flag("Print only this series. Repeatable.", "NAME")] = None,
    from_start: Annotated[
        bool, flag("Print the stored messages too, not only new ones.", None, "--from-start")
    ] = False,
    to_end: Annotated[
        bool, flag("Print only the stored messages, and then stop.", None, "--to-end")
    ] = False,
    count: Annotated[int | None, flag("Stop after this many messages.", "N")] = None,
) -> None:
    """Print committed forecasts, or another topic, as JSON lines.

    \b
    foreband tail --topic alerts --to-end > alerts.jsonl
    """
    import asyncio
    from contextlib import aclosing, suppress

    from foreband.stream.kafka.clients import follow

    async def print_messages(left: float) -> None:
        messages = follow(settings, topic.value, from_start or to_end, series or (), to_end)
        async with aclosing(messages):
            while left > 0 and (message := await anext(messages, None)) is not None:
                sys.stdout.buffer.write(message + b"\n")
                sys.stdout.flush()
                left -= 1

    if count is not None and count < 0:
        raise SettingsError("--count must not be negative; leave it out for no limit")
    settings = GridFlags(config).settings(kafka)
    with suppress(KeyboardInterrupt):
        asyncio.run(print_messages(float("inf") if count is None else count))
