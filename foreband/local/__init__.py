"""Run real Apache Kafka and Triton servers on this machine, for the demo, `stack` and the tests.

The servers listen on loopback only, need no root, and are installed into the user's cache on
first use.
"""

from foreband.local.cluster import KafkaCluster
from foreband.local.install import ServerUnavailable
from foreband.local.kafka import Kafka, KafkaSecurity
from foreband.local.stack import run_stack
from foreband.local.triton import Triton, TritonTls

__all__ = [
    "Kafka",
    "KafkaCluster",
    "KafkaSecurity",
    "ServerUnavailable",
    "Triton",
    "TritonTls",
    "run_stack",
]
