"""Run several Kafka nodes as one local cluster, so that a failover can be tried."""

import re
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

from foreband.local.kafka import Kafka
from foreband.local.server import choose_ports


class KafkaCluster:
    """A cluster of `size` Kafka nodes, each of which is both a broker and a KRaft controller.

    The nodes keep their data under `directory`. They listen on `port` and the ports after it, or
    on any free ports if `port` is 0. Topics get up to three replicas, so a cluster of three nodes
    keeps serving when one fails. `properties` are Kafka's own settings, given to every node.
    """

    def __init__(
        self,
        directory: Path | str,
        port: int = 0,
        size: int = 3,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        self.directory = Path(directory).absolute()
        ports = range(port, port + size) if port else choose_ports(0, size - 1)
        self.nodes: list[Kafka] = []
        taken = set(ports)
        for number, own in enumerate(ports, 1):
            # A node picks a free port for its controller, which may be one that is meant for
            # another node. If so, it picks again.
            while (node := Kafka(self.directory / f"node-{number}", own)).ports[1] in taken:
                pass
            taken.add(node.ports[1])
            self.nodes.append(node)
        self.address = ",".join(node.address for node in self.nodes)
        voters = ",".join(f"{n}@{node.controller}" for n, node in enumerate(self.nodes, 1))
        replicas = min(size, 3)
        shared = {
            "controller.quorum.voters": voters,
            "default.replication.factor": replicas,
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
            "min.insync.replicas": replicas // 2 + 1,
            "transaction.state.log.min.isr": replicas // 2 + 1,
            "transaction.state.log.num.partitions": size,
            "broker.session.timeout.ms": 9000,  # Kafka's default, so that a failover takes as long
        }
        for number, node in enumerate(self.nodes, 1):
            node.properties = {**shared, "node.id": number, **(properties or {})}

    @property
    def running(self) -> bool:
        """Tell whether any node is running. A node may be stopped to see the others take over."""
        return any(node.running for node in self.nodes)

    @property
    def log(self) -> Path:
        """Return the path of the first node's log."""
        return self.nodes[0].log

    def start(self) -> Self:
        """Start the nodes that are not running, and return once they all serve."""
        formatted = sorted(self.directory.glob("node-*/data/meta.properties"))
        known = formatted and re.search(r"cluster\.id=(.+)", formatted[0].read_text())
        for node in self.nodes:
            node.cluster_id = known[1] if known else self.nodes[0].cluster_id
        try:
            self._for_all(Kafka.start)  # at once, since none serves without a quorum
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self) -> None:
        """Ask all nodes to shut down, and kill any that hang because the quorum is gone."""
        self._for_all(Kafka.stop)

    def kill(self) -> None:
        """End all nodes at once, as in a crash."""
        self._for_all(Kafka.kill)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _for_all(self, action: Callable[[Kafka], object]) -> None:
        with ThreadPoolExecutor(len(self.nodes)) as pool:
            list(pool.map(action, self.nodes))
