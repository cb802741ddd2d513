"""Run real Kafka, Triton and PostgreSQL servers, for the demo, `stack` and the tests.

The servers listen on loopback only, and need no root. Kafka and Triton are installed into the
user's cache on first use.
"""

from foreband.local.cluster import KafkaCluster
from foreband.local.install import ServerUnavailable
from foreband.local.kafka import Kafka, KafkaSecurity
from foreband.local.postgres import Postgres
from foreband.local.stack import run_stack
from foreband.local.triton import Triton, TritonTls

__all__ = [
    "Kafka",
    "KafkaCluster",
    "KafkaSecurity",
    "Postgres",
    "ServerUnavailable",
    "Triton",
    "TritonTls",
    "run_stack",
]
