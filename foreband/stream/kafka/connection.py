"""Access to the brokers: the options that all clients share, and the diagnosis of failed logins."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, errors
from aiokafka.conn import collect_hosts, create_conn

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.settings import KafkaSettings, Settings
from foreband.schemas.step import milliseconds
from foreband.schemas.tls import tls_context
from foreband.stream.kafka import (
    unpacking,  # noqa: F401  it bounds every poll in bytes
    workarounds,
)
from foreband.stream.kafka.oauth import TokenRefused, TokenUnavailable, token_provider

DENIED = (
    errors.ClusterAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TopicAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
)
"""These errors mean that a right is missing, which no retry mends."""

_REFUSED_LOGIN = (
    errors.IllegalSaslStateError,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
)
_CONNECT_MS = 5000
_STRAGGLER_SECONDS = 0.25
_METADATA_MS = 4000
_CLOSE_SECONDS = 2
_closing: set[asyncio.Task[None]] = set()


class Unreachable(ForebandError):
    """The brokers cannot serve at present, but may do so later."""


class Connection:
    """A factory of aiokafka clients that share the brokers, TLS and login of the settings.

    Raises `SettingsError` if the addresses or the certificates are unusable.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._hosts = _hosts(settings.brokers)
        self._answering = settings.brokers
        kafka = settings.kafka
        self._access = {
            "client_id": settings.prefix,
            "security_protocol": kafka.security_protocol,
            "ssl_context": _tls(kafka),
            "sasl_mechanism": kafka.sasl_mechanism,
            "sasl_plain_username": kafka.username,
            "sasl_plain_password": kafka.password and kafka.password.get_secret_value(),
            "sasl_oauth_token_provider": token_provider(kafka),
        }

    def client(self, kind: Any, **options: Any) -> Any:
        """Return an unstarted client of the aiokafka class `kind`. `options` override ours."""
        usual = {
            "bootstrap_servers": self._answering,
            "request_timeout_ms": milliseconds(self.settings.kafka.request_timeout),
            # This is how a client learns that a silent broker has been replaced.
            "metadata_max_age_ms": _METADATA_MS,
        }
        client = kind(**self._access | usual | options)
        # It has one partition, and every command has the right to describe it.
        workarounds.track_when_idle(client, self.settings.topic("covariates"))
        return client

    @asynccontextmanager
    async def started(self, kind: Any, **options: Any) -> AsyncIterator[Any]:
        """Give a running producer or consumer of the class `kind`, and stop it after the block."""
        client = self.client(kind, **options)
        try:
            await client.start()
            yield client
        finally:
            await close(client)

    def consumer(self, **options: Any) -> Any:
        """Return an async context manager that gives a running consumer.

        By default it reads committed records from the earliest on, and commits no offsets.
        """
        usual = {
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "isolation_level": "read_committed",
            # A seek, or a partition that was left out of a fetch, waits for that fetch to end.
            "fetch_max_wait_ms": 100,
        }
        return self.started(AIOKafkaConsumer, **usual | options)

    async def check(self) -> None:
        """Check that some broker accepts our login, since a client would hide why none does.

        New clients then start from the brokers that answered, and do not wait on one that hangs.
        Raises `Unreachable` if waiting may help, and `SettingsError` if the login or TLS is
        refused.
        """
        attempts = {asyncio.create_task(self._try_login(*host)): name for name, host in self._hosts}
        try:
            for attempt in asyncio.as_completed(attempts):
                if await attempt is None:
                    break
            done, _ = await asyncio.wait(attempts, timeout=_STRAGGLER_SECONDS)
        finally:
            for task in attempts:
                task.cancel()
        outcomes = {name: task.result() for task, name in attempts.items() if task in done}
        if answering := [name for name, error in outcomes.items() if error is None]:
            self._answering = ",".join(answering)
            return
        causes = [self._explain(e, f"Kafka at {name}") for name, e in outcomes.items() if e]
        raise Unreachable(f"cannot reach Kafka at {self.settings.brokers}: {causes[-1]}")

    async def _try_login(self, host: str, port: int) -> Exception | None:
        try:
            link = await create_conn(host, port, request_timeout_ms=_CONNECT_MS, **self._access)
        except (OSError, errors.KafkaError) as error:
            return error
        link.close()
        return None

    def _explain(self, error: Exception, broker: str) -> str:
        """Return why a broker cannot be reached, or raise if waiting would not help."""
        if isinstance(error, TokenRefused):
            raise SettingsError(error.args[0]) from None
        if isinstance(error, TokenUnavailable):
            return str(error.args[0])
        if isinstance(error, _REFUSED_LOGIN):
            mechanism = self.settings.kafka.sasl_mechanism
            is_token = mechanism == "OAUTHBEARER"
            suspects = "the token's claims" if is_token else "kafka.username, kafka.password"
            raise SettingsError(
                f"{broker} refused the login; check {suspects} and "
                f"kafka.sasl_mechanism ({mechanism})"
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


async def close(*clients: Any) -> None:
    """Stop producers and consumers. They go on stopping even if this call is cancelled."""
    tasks = [asyncio.create_task(workarounds.stop(client, _CLOSE_SECONDS)) for client in clients]
    for task in tasks:
        _closing.add(task)
        task.add_done_callback(_closing.discard)
    if tasks:
        await asyncio.wait(tasks, timeout=2 * _CLOSE_SECONDS)


def denial(error: Exception) -> SettingsError:
    """Return the error to show the user for one of the `DENIED` errors."""
    return SettingsError(f"Kafka denied access ({error}); docs/access.md lists the rights")


def _hosts(brokers: str) -> list[tuple[str, tuple[str, int]]]:
    """Return each broker as it was written, with its host and port."""
    with suppress(ValueError):
        hosts = [(host, port) for host, port, _ in collect_hosts(brokers, randomize=False)]
        if "@" not in brokers and all(host and 0 < port < 65536 for host, port in hosts):
            return list(zip(map(str.strip, brokers.strip().split(",")), hosts, strict=True))
    raise SettingsError("setting brokers: write HOST:PORT, with commas between several")


def _tls(kafka: KafkaSettings) -> ssl.SSLContext | None:
    if not kafka.security_protocol.endswith("SSL"):
        # Whoever names a certificate means TLS, and must not get plain text instead.
        if kafka.ca_file or kafka.cert_file:
            raise SettingsError(
                "setting kafka: certificates need security_protocol SSL or SASL_SSL"
            )
        return None
    return tls_context(kafka, "kafka")
