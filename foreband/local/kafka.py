"""Run one local Apache Kafka node, which is both a broker and a KRaft controller."""

import secrets
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from foreband.local.install import find_java, kafka_jars
from foreband.local.process import Process
from foreband.local.server import HOST, Server, choose_ports
from foreband.schemas.errors import ForebandError

_JVM = (
    "-Xms64m",
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-XX:+ExitOnOutOfMemoryError",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSS",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
)
_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "log.dirs": "data",  # relative to the node's directory, whose path then needs no escaping
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "group.coordinator.threads": 1,
    "group.coordinator.append.linger.ms": 0,
    # A node serves only after a few heartbeats, and after a crash it waits out its old session.
    "broker.heartbeat.interval.ms": 250,
    "broker.session.timeout.ms": 4000,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 16 * 2**20,
    "log.index.size.max.bytes": 2**20,
    "num.network.threads": 2,
    "num.io.threads": 2,
    "background.threads": 2,
}
_SECURE = ("SSL", "SASL_SSL", "SASL_PLAINTEXT")
_SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")


@dataclass(frozen=True)
class KafkaSecurity:
    """The PEM files, and the passwords by user name, for a broker's TLS and SASL listeners.

    The key is unencrypted PKCS #8. The passwords are for tests: they are stored as plain text,
    and may hold no quote, comma, bracket or backslash.
    """

    ca_file: Path
    cert_file: Path
    key_file: Path
    users: Mapping[str, str] = field(repr=False)


class Kafka(Server):
    """A broker that keeps its data and log in `directory`. A `port` of 0 means any free port.

    `address` is a plaintext listener. With `security`, `addresses` also holds listeners for SSL,
    which requires a client certificate, and for SASL_SSL and SASL_PLAINTEXT, which take PLAIN
    and SCRAM. `properties` are Kafka's own settings; a change takes effect at the next start.
    """

    def __init__(
        self,
        directory: Path | str,
        port: int = 0,
        security: KafkaSecurity | None = None,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        self.properties = dict(properties or {})
        self.cluster_id = secrets.token_urlsafe(16)
        self.directory = Path(directory).absolute()
        self.security = security
        protocols = ("PLAINTEXT", *(_SECURE if security else ()))
        ports = choose_ports(port, len(protocols))
        super().__init__(ports, self.directory / "kafka.log")
        *addresses, self.controller = (f"{HOST}:{port}" for port in ports)
        self.addresses = dict(zip(protocols, addresses, strict=True))

    def tool(self, name: str, *arguments: str, timeout_seconds: float = 60) -> str:
        """Run a class of `org.apache.kafka.tools` against this broker, and return its output.

        `name` is, for instance, `consumer.ConsoleConsumer` or `TopicCommand`. Raises
        ForebandError if the tool fails.
        """
        command = _java(f"org.apache.kafka.tools.{name}", "--bootstrap-server", self.address)
        done = subprocess.run(
            [*command, *arguments], capture_output=True, encoding="utf-8", timeout=timeout_seconds
        )
        if done.returncode:
            cause = (done.stderr or done.stdout).strip().partition("\n")[0]
            raise ForebandError(f"Kafka's {name} failed: {cause}")
        return done.stdout

    def _launch(self) -> Process:
        command = _java("kafka.Kafka", "server.properties")
        try:
            # Kafka takes its own lock too late: by then it has opened the metadata log.
            self._held.enter_context(FileLock(self.directory / ".lock", 0, thread_local=False))
        except Timeout:
            raise ForebandError(f"another Kafka is using {self.directory}") from None
        lines = (f"{name}={value}\n" for name, value in self._properties().items())
        (self.directory / "server.properties").write_text("".join(lines))
        if self.security:
            _copy_certificates(self.security, self.directory)
        if not (self.directory / "data" / "meta.properties").exists():
            self._format()
        return Process(command, self.log)

    def _is_ready(self, process: Process) -> bool:
        return "Kafka Server started" in process.output()

    def _format(self) -> None:
        arguments = ["format", "--config=server.properties", f"--cluster-id={self.cluster_id}"]
        for user, password in self.security.users.items() if self.security else ():
            arguments += [f"--add-scram={s}=[name={user},password={password}]" for s in _SCRAM]
        process = Process(_java("kafka.tools.StorageTool", *arguments), self.log)
        if not process.succeeds():
            raise ForebandError(f"Kafka cannot format {self.directory}: {process.cause()}")

    def _properties(self) -> dict[str, object]:
        listeners = ",".join(f"{name}://{address}" for name, address in self.addresses.items())
        protocols = ",".join(f"{name}:{name}" for name in self.addresses)
        return {
            **_PROPERTIES,
            "listeners": f"{listeners},CONTROLLER://{self.controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            "controller.quorum.voters": f"1@{self.controller}",
            **(_security_properties(self.security) if self.security else {}),
            **self.properties,
        }


def _java(main: str, *arguments: str) -> list[str]:
    return [find_java(), *_JVM, "-cp", str(kafka_jars() / "*"), main, *arguments]


def _copy_certificates(security: KafkaSecurity, directory: Path) -> None:
    shutil.copyfile(security.ca_file, directory / "truststore.pem")
    keystore = directory / "keystore.pem"
    keystore.touch(0o600)
    keystore.write_bytes(security.key_file.read_bytes() + security.cert_file.read_bytes())


def _security_properties(security: KafkaSecurity) -> dict[str, str]:
    users = " ".join(f'user_{user}="{password}"' for user, password in security.users.items())
    modules = {"PLAIN": f"plain.PlainLoginModule required {users};"}
    modules |= dict.fromkeys(_SCRAM, "scram.ScramLoginModule required;")
    return {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": "truststore.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(modules),
        **{
            f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config": (
                f"org.apache.kafka.common.security.{module}"
            )
            for listener in ("sasl_ssl", "sasl_plaintext")
            for mechanism, module in modules.items()
        },
    }
