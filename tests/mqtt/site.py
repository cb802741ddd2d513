"""A deployment with a bridge, and the devices and controllers on its MQTT broker."""

import json
import time
from datetime import UTC, datetime, timedelta

from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5

from foreband.local.server import choose_ports
from tests.system import harness
from tests.system.harness import Deployment, Worker

PATTERN = "meters/{series}/power"
_HOUR = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)


def until(condition):
    return harness.until(condition, 60)


def hour(ahead=0):
    """The start of an hour, counted from the one in which the tests began."""
    return _HOUR + timedelta(hours=ahead)


def forecast(series, issued=0, steps=6, upper=1.0, **more):
    """The JSON of an hourly forecast that was issued `issued` hours from the present one."""
    body = {
        "series": series,
        "issued_at": hour(issued).isoformat(),
        "step": "PT1H",
        "status": "ok",
        "target_times": [hour(issued + 1 + n).isoformat() for n in range(steps)],
        "intervals": [{"coverage": 0.9, "upper": [upper] * steps}],
    }
    return json.dumps(body | more).encode()


def overload(series, ahead=2, kind="capacity"):
    body = {"id": f"{kind}{ahead}", "series": series, "group": "default", "kind": kind}
    times = {"time": hour().isoformat(), "evidence": {"target_time": hour(ahead).isoformat()}}
    return json.dumps(body | times).encode()


class Device:
    """An MQTT client that keeps the messages of its `topic`, and reconnects by itself."""

    def __init__(self, broker, topic=None, prepare=None):
        self.messages, self._is_subscribed = [], not topic
        self.client = client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.on_connect = lambda *_: topic and client.subscribe(topic, 1)
        client.on_subscribe = lambda *_: setattr(self, "_is_subscribed", True)
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.reconnect_delay_set(0.1, 0.1)
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        until(lambda: client.is_connected() and self._is_subscribed)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, messages, qos=1, retain=False):
        """Publish topics and payloads, and wait until the broker has them."""
        until(self.client.is_connected)
        sent = [self.client.publish(topic, payload, qos, retain) for topic, payload in messages]
        until(lambda: all(each.is_published() for each in sent))

    def payloads(self, topic):
        return [each.payload for each in self.messages if each.topic == topic]


class Site(Deployment):
    """A deployment whose bridges use the Mosquitto `mqtt`, and publish under `site`."""

    def __init__(self, kafka, mqtt, folder, **said):
        super().__init__(kafka, folder, **said)
        self.mqtt = mqtt

    def bridge(self, arguments=("mqtt",), script=None, **changes):
        port = choose_ports(0, 0)[0]
        own = {"server": self.mqtt.address, "readings": [PATTERN], "root": "site", "port": port}
        said = self.said | {"port": port, "mqtt": own | changes}
        self.workers.append(Worker(self.folder, said, script, arguments))
        return self.workers[-1]

    def retained(self):
        """What a new subscriber finds, by topic."""
        with Device(self.mqtt, "#") as late:
            late.send([("end", marker := str(time.time()).encode())])
            until(lambda: marker in late.payloads("end"))
            return {each.topic: each for each in late.messages if each.retain}

    def values(self):
        """The values in the readings topic, in order for each series."""
        found = {}
        for reading in self.messages("readings"):
            found.setdefault(reading["series"], []).append(reading["value"])
        return found
