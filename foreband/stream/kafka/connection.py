"""Access to the brokers: the options of every client, and what a failure to connect means."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, errors
from aiokafka.conn import collect_hosts, create_conn

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.settings import KafkaSettings, Settings

DENIED = (
    errors.ClusterAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TopicAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
)
"""Failures that no retry mends."""

_REFUSED_LOGIN = (
    errors.IllegalSaslStateError,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
)
_CONNECT_MS = 5000
_CLOSE_SECONDS = 2
_closing: set[asyncio.Task[None]] = set()


class Unreachable(ForebandError):
    """No broker answers. One may yet come up."""


class Connection:
    """Makes clients that all reach the brokers in the same way."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._hosts = _hosts(settings.brokers)
        kafka = settings.kafka
        self._access = {
            "client_id": settings.prefix,
            "security_protocol": kafka.security_protocol,
            "ssl_context": _tls(kafka),
            "sasl_mechanism": kafka.sasl_mechanism,
            "sasl_plain_username": kafka.username,
            "sasl_plain_password": kafka.password and kafka.password.get_secret_value(),
        }

    def client(self, kind: Any, **options: Any) -> Any:
        """A client of one of aiokafka's classes, not yet started."""
        return kind(bootstrap_servers=self.settings.brokers, **self._access, **options)

    @asynccontextmanager
    async def started(self, kind: Any, **options: Any) -> AsyncIterator[Any]:
        """A running producer or consumer."""
        client = self.client(kind, **options)
        try:
            await client.start()
            yield client
        finally:
            await close(client.stop())

    def consumer(self, **options: Any) -> Any:
        """A context with a running consumer of committed records, which commits no offsets."""
        usual = {
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "isolation_level": "read_committed",
            # A seek, or a partition that was left out of a fetch, waits for that fetch to end.
            "fetch_max_wait_ms": 100,
        }
        return self.started(AIOKafkaConsumer, **usual | options)

    async def check(self) -> None:
        """Return if a broker lets us in. A client would hide why none does, so this asks first."""
        cause = ""
        for host, port in self._hosts:
            try:
                link = await create_conn(host, port, request_timeout_ms=_CONNECT_MS, **self._access)
            except (OSError, errors.KafkaError) as error:
                cause = self._explain(error, f"Kafka at {host}:{port}")
            else:
                link.close()
                return
        raise Unreachable(f"cannot reach Kafka at {self.settings.brokers}: {cause}")

    def _explain(self, error: Exception, broker: str) -> str:
        """Why a broker is out of reach. Raises if waiting would not help."""
        if isinstance(error, _REFUSED_LOGIN):
            raise SettingsError(
                f"{broker} refused the login; check kafka.username, kafka.password and "
                f"kafka.sasl_mechanism ({self.settings.kafka.sasl_mechanism})"
            ) from None
        tls = error.__cause__ or error
        if isinstance(tls, ssl.SSLError) and not isinstance(tls, ssl.SSLEOFError):
            cause = getattr(tls, "verify_message", None) or tls.reason
            raise SettingsError(
                f"TLS with {broker} failed ({cause}); check kafka.ca_file and kafka.cert_file"
            ) from None
        if isinstance(error, errors.KafkaError | ConnectionResetError):
            return "it hung up; if it is running, check kafka.security_protocol and certificates"
        return "no answer in time" if isinstance(error, TimeoutError) else "nothing answers there"


async def close(*stops: Awaitable[None]) -> None:
    """Wait a moment for clients to stop. They go on stopping if that passes, or is cancelled."""

    async def quietly(stopping: Awaitable[None]) -> None:
        with suppress(Exception):  # a client that has failed raises that failure again
            await stopping

    tasks = [asyncio.create_task(quietly(stopping)) for stopping in stops]
    for task in tasks:
        _closing.add(task)
        task.add_done_callback(_closing.discard)
    if tasks:
        await asyncio.wait(tasks, timeout=_CLOSE_SECONDS)  # with no broker, a client cannot stop


def denial(error: Exception) -> SettingsError:
    return SettingsError(f"Kafka denied access ({error}); docs/guarantees.md lists the rights")


def _hosts(brokers: str) -> list[tuple[str, int]]:
    with suppress(ValueError):
        hosts = [(host, port) for host, port, _ in collect_hosts(brokers, randomize=False)]
        if "@" not in brokers and all(host and 0 < port < 65536 for host, port in hosts):
            return hosts
    raise SettingsError("setting brokers: write HOST:PORT, with commas between several")


def _tls(kafka: KafkaSettings) -> ssl.SSLContext | None:
    if not kafka.security_protocol.endswith("SSL"):
        # Whoever names a certificate means TLS, and must not get plain text instead.
        if kafka.ca_file or kafka.cert_file:
            raise SettingsError(
                "setting kafka: certificates need security_protocol SSL or SASL_SSL"
            )
        return None
    try:
        context = ssl.create_default_context(cafile=kafka.ca_file)
        if kafka.cert_file:
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = kafka.key_password.get_secret_value() if kafka.key_password else ""
            context.load_cert_chain(kafka.cert_file, kafka.key_file, password)
    except OSError as error:
        raise SettingsError(
            f"setting kafka: cannot load the certificates ({error.strerror}); "
            "check ca_file, cert_file, key_file and key_password"
        ) from None
    return context
