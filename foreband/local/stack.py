"""Run Kafka and Triton together in the foreground, as `foreband stack` does."""

import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from foreband.local.cluster import KafkaCluster
from foreband.local.kafka import Kafka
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
) -> None:
    """Run Kafka and Triton until SIGINT or SIGTERM, and then return. Call it from the main thread.

    Data and logs are kept in `directory`, and Triton serves the models in `repository`, which is
    `directory / "models"` by default. Prints `ready` on stdout once both servers accept clients.
    Raises ForebandError if either one dies.
    """
    kafka: Kafka | KafkaCluster = Kafka(directory / "kafka", kafka_port)
    if kafka_nodes > 1:
        kafka = KafkaCluster(directory / f"kafka-of-{kafka_nodes}", kafka_port, kafka_nodes)
    triton = Triton(repository or directory / "models", triton_port, log=directory / "triton.log")
    with suppress(KeyboardInterrupt), ExitStack() as held:
        for number in _SIGNALS:
            held.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        held.enter_context(triton)
        held.enter_context(kafka)
        print(
            f"Kafka:  {kafka.address}\n"
            f"Triton: {triton.address}, with models from {triton.repository}\n"
            f"        metrics at http://{HOST}:{triton.metrics_port}/metrics",
            file=sys.stderr,
        )
        print("ready", flush=True)
        while kafka.running and triton.running:
            time.sleep(0.2)
        dead = triton if kafka.running else kafka
        raise ForebandError(f"{type(dead).__name__} has died; its log is {dead.log}")
