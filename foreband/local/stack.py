"""Run Kafka, Triton and perhaps PostgreSQL together in the foreground, as `foreband stack` does."""

import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from foreband.local.cluster import KafkaCluster
from foreband.local.kafka import Kafka
from foreband.local.postgres import Postgres
from foreband.local.server import HOST
from foreband.local.triton import Triton
from foreband.schemas.errors import ForebandError

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run_stack(
    directory: Path,
    kafka_port: int,
    triton_port: int,
    repository: Path | None = None,
    kafka_nodes: int = 1,
    postgres_port: int | None = None,
) -> None:
    """Run Kafka and Triton until SIGINT or SIGTERM, and then return. Call it from the main thread.

    Data and logs are kept in `directory`, and Triton serves the models in `repository`, which is
    `directory / "models"` by default. Prints `ready` on stdout once all servers accept clients.
    With a `postgres_port` it runs PostgreSQL too, and writes its URL to `directory /
    "postgres.url"`. Raises ForebandError if a server dies.
    """
    kafka: Kafka | KafkaCluster = Kafka(directory / "kafka", kafka_port)
    if kafka_nodes > 1:
        kafka = KafkaCluster(directory / f"kafka-of-{kafka_nodes}", kafka_port, kafka_nodes)
    triton = Triton(repository or directory / "models", triton_port, log=directory / "triton.log")
    postgres = None if postgres_port is None else Postgres(directory / "postgres", postgres_port)
    servers = [each for each in (postgres, triton, kafka) if each]
    with suppress(KeyboardInterrupt), ExitStack() as held:
        for number in _SIGNALS:
            held.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        for server in servers:
            held.enter_context(server)
        print(
            f"Kafka:  {kafka.address}\n"
            f"Triton: {triton.address}, with models from {triton.repository}\n"
            f"        metrics at http://{HOST}:{triton.metrics_port}/metrics",
            file=sys.stderr,
        )
        if postgres:
            (file := directory / "postgres.url").touch(0o600)  # it holds the password
            file.write_text(postgres.url)
            print(f"PostgreSQL: {postgres.address}, with its URL in {file}", file=sys.stderr)
        print("ready", flush=True)
        while not (dead := next((each for each in servers if not each.running), None)):
            time.sleep(0.2)
        raise ForebandError(f"{type(dead).__name__} has died; its log is {dead.log}")
