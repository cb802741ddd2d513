"""A subscriber that sheds load before a limit may be crossed. It needs only aiokafka.

    python examples/controller.py --limit 450

It prints a command whenever its decision for a series changes.
"""

import argparse
import asyncio
import json
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaConnectionError

COVERAGE = 0.9
"""A reading should exceed this interval's upper bound one time in twenty."""
LEAD_STEPS = 4
MAX_AGE = timedelta(hours=3)
"""Three hourly steps. `issued_at` is already a step old when a forecast is made."""


def decide(forecast: dict[str, Any], limit: float, now: datetime) -> str | None:
    """`shed` or `release`, or None for a forecast that is no ground for either."""
    age = now - datetime.fromisoformat(forecast["issued_at"])
    if forecast["status"] == "warming_up" or age > MAX_AGE:
        return None
    upper = {each["coverage"]: each["upper"] for each in forecast["intervals"]}[COVERAGE]
    return "shed" if max(upper[:LEAD_STEPS]) > limit else "release"


async def control(brokers: str, topic: str, limit: float) -> None:
    commands: dict[str, str] = {}
    consumer = AIOKafkaConsumer(
        topic,
        bootstrap_servers=brokers,
        group_id=f"{topic}.controller",
        auto_offset_reset="earliest",
        isolation_level="read_committed",  # or it would act on forecasts that were aborted
    )
    try:
        await consumer.start()
        async for record in consumer:
            forecast = json.loads(record.value)
            series, command = forecast["series"], decide(forecast, limit, datetime.now(UTC))
            if command and command != commands.get(series):
                commands[series] = command
                print(json.dumps({"series": series, "command": command}), flush=True)
    except KafkaConnectionError:
        sys.exit(f"error: cannot reach Kafka at {brokers}; see --brokers")
    finally:
        await consumer.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Shed load when the upper bound passes a limit.")
    parser.add_argument("--limit", type=float, required=True, help="in the series' unit")
    parser.add_argument("--brokers", default="127.0.0.1:9092")
    parser.add_argument("--topic", default="foreband.forecasts")
    with suppress(KeyboardInterrupt):
        asyncio.run(control(**vars(parser.parse_args())))
