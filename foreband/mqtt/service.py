"""Run the bridge as a service, with its metrics and probes."""

import asyncio

from foreband.mqtt.inbound import Inbound
from foreband.mqtt.monitor import BridgeMonitor
from foreband.mqtt.outbound import Outbound
from foreband.schemas.settings import Settings
from foreband.stream.kafka.faust_app import FaustApp
from foreband.stream.logs import log_as_json


def run_bridge(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM. Raises SettingsError if either broker refuses the settings."""

    async def run() -> None:
        monitor, mqtt = BridgeMonitor(), settings.mqtt
        jobs = [Inbound(settings, monitor).run] if mqtt.readings else []
        jobs += [Outbound(settings, monitor).run] if mqtt.publish else []
        app = FaustApp(settings.topic("mqtt"), settings.host, mqtt.port, monitor.routes())
        await app.host(*jobs)

    log_as_json()
    asyncio.run(run())
