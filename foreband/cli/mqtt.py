"""The command `foreband mqtt`, which is the bridge between an MQTT broker and Kafka."""

from typing import Annotated

from foreband.cli.flags import Config, KafkaFlags, flag, given


def mqtt(
    kafka: KafkaFlags,
    config: Config = None,
    server: Annotated[
        str | None, flag("The MQTT broker's address (default 127.0.0.1:1883).", "HOST:PORT")
    ] = None,
    readings: Annotated[
        list[str] | None,
        flag("Take readings from topics such as meters/{series}/power. Repeatable.", "PATTERN"),
    ] = None,
    port: Annotated[
        int | None, flag("The port for the health probes and metrics (default 6071).", "PORT")
    ] = None,
    host: Annotated[str | None, flag("The address to bind (default 127.0.0.1).", "HOST")] = None,
) -> None:
    """Take readings from an MQTT broker, and publish forecasts and schedules to it.

    To log in, set FOREBAND_MQTT__USERNAME and FOREBAND_MQTT__PASSWORD.

    \b
    foreband mqtt --server 127.0.0.1:1883 --readings 'meters/{series}/power'
    """
    from foreband.mqtt.service import run_bridge
    from foreband.schemas.settings import load_settings

    own = given(server=server, readings=readings or None, port=port)
    run_bridge(load_settings(config, host=host, mqtt=own, **vars(kafka)))
