"""A controller for one series that sheds load before a limit may be crossed. It needs paho-mqtt.

    python examples/mqtt_controller.py --series feeder-7 --limit 450

It prints `shed`, `release`, or `unknown` while it has no forecast that it can trust.
"""

import argparse
import json
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from paho.mqtt.client import CallbackAPIVersion, Client

COVERAGE = 0.9
LEAD_STEPS = 4
MAX_AGE = timedelta(hours=3)


def decide(status: bytes, payload: bytes, limit: float, now: datetime) -> str:
    """The command for the bridge's status and the series' forecast, which is empty if deleted."""
    if status != b"online" or not payload:
        return "unknown"
    forecast = json.loads(payload)
    age = now - datetime.fromisoformat(forecast["issued_at"])
    if forecast["status"] == "warming_up" or age > MAX_AGE:
        return "unknown"
    upper = {each["coverage"]: each["upper"] for each in forecast["intervals"]}[COVERAGE]
    return "shed" if max(upper[:LEAD_STEPS]) > limit else "release"


def control(host: str, port: int, root: str, series: str, limit: float) -> None:
    newest = {f"{root}/status": b"", f"{root}/forecasts/{series}": b""}
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in newest])
    client.on_disconnect = lambda *_: newest.update(dict.fromkeys(newest, b""))
    client.on_message = lambda _, __, message: newest.update({message.topic: message.payload})
    try:
        client.connect(host, port)
    except OSError:
        sys.exit(f"error: cannot reach an MQTT broker at {host}:{port}; see --host and --port")
    client.loop_start()
    last = None
    while True:  # a forecast grows old even if no message comes
        if (command := decide(*newest.values(), limit, datetime.now(UTC))) != last:
            print(last := command, flush=True)
        time.sleep(0.2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Shed load when the upper bound passes a limit.")
    parser.add_argument("--series", required=True, help="as it is written in the topic")
    parser.add_argument("--limit", type=float, required=True, help="in the series' unit")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--root", default="foreband")
    with suppress(KeyboardInterrupt):
        control(**vars(parser.parse_args()))
