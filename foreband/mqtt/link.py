"""One connection to the MQTT broker, with paho's client driven by the event loop."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.mqtt_settings import MqttSettings
from foreband.schemas.tls import tls_context

_KEEPALIVE_SECONDS = 30
_ANSWER_SECONDS = 30
_SESSION_SECONDS = 7 * 86_400
_RECEIVE_MAXIMUM = 10_000
_PACKET_OVERHEAD = 32
_LOGIN = "mqtt.username, mqtt.password and mqtt.cert_file"
_REMEDIES = {
    "Bad user name or password": _LOGIN,
    "Not authorized": _LOGIN,
    "Client identifier not valid": "mqtt.client_id",
    "Unsupported protocol version": "mqtt.protocol",
}
"""The setting to check for each refusal that no retry mends."""


class Link:
    """A connection that is never reopened, so that no packet id is acknowledged on a later one.

    With a `will`, a topic and its retained payload, the session ends with the connection. Without
    one it is persistent. `on_message` gets each message, and `on_refusal` the topic and the cause
    of each that could not be published. Once the connection is lost, any wait raises ForebandError.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        on_message: Callable[["Link", MQTTMessage], None],
        will: tuple[str, bytes] | None = None,
        on_refusal: Callable[[str, str], None] = lambda topic, cause: None,
    ) -> None:
        self._settings, self._will, self._on_refusal = settings, will, on_refusal
        self._name = "the MQTT broker at {}:{}".format(*settings.address)
        self._is_v5 = settings.protocol == "5"
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self._is_v5 else bool(will),
            protocol=MQTTv5 if self._is_v5 else MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_message = lambda _, __, message: on_message(self, message)
        if settings.username:
            password = settings.password.get_secret_value() if settings.password else None
            client.username_pw_set(settings.username, password)
        if settings.tls:
            client.tls_set_context(tls_context(settings, "mqtt"))
        if will:
            client.will_set(*will, qos=1, retain=True)
        self.has_session = False
        """The broker still had the session of an earlier connection."""
        self._loop, self._changed = asyncio.get_running_loop(), asyncio.Event()
        self._socket: Any = None
        self._is_reading = False
        self._error: ForebandError | None = None
        self._limits: Properties | None = None
        self._answers: dict[int, list[ReasonCode]] = {}
        self._unconfirmed: dict[int, str] = {}

    @asynccontextmanager
    async def opened(self) -> AsyncIterator["Link"]:
        """Connect for the block. Raises SettingsError if the login or TLS is refused."""
        client = self._client
        await asyncio.to_thread(self._connect)
        if (opened := client.socket()) is None:
            raise self._hung_up()
        self._socket = opened
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe = client.on_unsubscribe = self._on_answer
        client.on_publish = self._on_publish
        client.on_socket_close = lambda *_: self._detach()
        client.on_socket_register_write = lambda *_: self._watch_writes()
        client.on_socket_unregister_write = lambda *_: self._unwatch_writes()
        if client.want_write():
            self._watch_writes()
        self.set_reading(True)
        self._tick()
        try:
            await self._until(lambda: self._limits is not None)
            yield self
        finally:
            # Hanging up without a DISCONNECT is what makes the broker publish the will.
            if self._socket and not self._will:
                client.disconnect()
                client.loop_write()
            self._detach()
            opened.close()

    async def subscribe(self, filters: Collection[str], qos: int) -> list[str]:
        """Subscribe, and return the filters that the broker refused, or gave a lower `qos`."""
        # A retained message is wanted once, and not again each time that a session is resumed.
        options: Any = SubscribeOptions(qos, retainHandling=1) if self._is_v5 else qos
        _, number = self._client.subscribe([(each, options) for each in filters])
        await self._until(lambda: number in self._answers)
        codes = self._answers.pop(number or 0)
        return [each for each, code in zip(filters, codes, strict=False) if code.value != qos]

    async def unsubscribe(self, filters: Collection[str]) -> None:
        """End some subscriptions. All that the broker sent before its answer has then been read."""
        _, number = self._client.unsubscribe(list(filters))
        await self._until(lambda: number in self._answers)
        del self._answers[number or 0]

    def acknowledge(self, number: int, qos: int) -> None:
        """Acknowledge the message with this packet id, unless the connection has been lost."""
        if self._socket:
            self._client.ack(number, qos)

    def set_reading(self, is_reading: bool) -> None:
        """Stop or go on reading. Meanwhile messages wait in the network and in the broker."""
        if self._socket and is_reading != self._is_reading:
            self._is_reading = is_reading
            if is_reading:
                self._loop.add_reader(self._socket.fileno(), self._read)
                self._loop.call_soon(self._read)
            else:
                self._loop.remove_reader(self._socket.fileno())

    async def publish(self, topic: str, payload: bytes, retain: bool, seconds: int | None) -> None:
        """Send a message at QoS 1 once the broker has room. In MQTT 5 it expires in `seconds`."""
        size = len(topic.encode()) + len(payload) + _PACKET_OVERHEAD
        if size > (largest := getattr(self._limits, "MaximumPacketSize", size)):
            self._on_refusal(topic, f"it has {size} bytes, and the broker takes {largest}")
            return
        most = self._client.max_inflight_messages
        most = min(most, getattr(self._limits, "ReceiveMaximum", most))
        await self._until(lambda: len(self._unconfirmed) < most)
        properties = None
        if self._is_v5 and seconds:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = seconds
        self._unconfirmed[self._client.publish(topic, payload, 1, retain, properties).mid] = topic

    async def flush(self) -> None:
        """Wait until the broker has answered every message that was published."""
        await self._until(lambda: not self._unconfirmed)

    async def hold(self) -> None:
        """Wait for as long as the connection lasts, and then raise ForebandError."""
        await self._until(lambda: False, None)

    async def _until(
        self, condition: Callable[[], bool], seconds: float | None = _ANSWER_SECONDS
    ) -> None:
        try:
            async with asyncio.timeout(seconds):
                while not (self._error or condition()):
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            self._fail(ForebandError(f"{self._name} has stopped answering"))
        if self._error:
            raise self._error

    def _connect(self) -> None:
        """Open the socket and send the login. This blocks, so it runs in a thread."""
        options: dict[str, Any] = {}
        if self._is_v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            properties.SessionExpiryInterval = 0 if self._will else _SESSION_SECONDS
            options = {"clean_start": bool(self._will), "properties": properties}
        try:
            self._client.connect(*self._settings.address, _KEEPALIVE_SECONDS, **options)
        except (ssl.SSLEOFError, ConnectionResetError):
            raise self._hung_up() from None
        except ssl.SSLError as error:
            cause = getattr(error, "verify_message", None) or error.reason
            raise SettingsError(
                f"TLS with {self._name} failed ({cause}); check mqtt.ca_file and mqtt.cert_file"
            ) from None
        except OSError as error:
            cause = str(error.strerror or error).lower()
            raise ForebandError(f"cannot reach {self._name}: {cause}") from None

    def _read(self) -> None:
        if self._is_reading:
            self._client.loop_read()
        # TLS decrypts a whole record at once, and the socket does not signal the rest of it.
        if self._is_reading and self._settings.tls and self._socket.pending():
            self._loop.call_soon(self._read)

    def _watch_writes(self) -> None:
        if self._socket:
            self._loop.add_writer(self._socket.fileno(), self._client.loop_write)

    def _unwatch_writes(self) -> None:
        if self._socket:
            self._loop.remove_writer(self._socket.fileno())

    def _tick(self) -> None:
        if self._socket:
            self._client.loop_misc()
            self._loop.call_later(1, self._tick)

    def _detach(self) -> None:
        if self._socket:
            self.set_reading(False)
            self._unwatch_writes()
            self._socket = None

    def _fail(self, error: ForebandError) -> None:
        self._error = self._error or error
        self._changed.set()

    def _hung_up(self) -> ForebandError:
        suspects = "mqtt.tls, mqtt.cert_file and mqtt.protocol"
        return ForebandError(f"{self._name} hung up; if it is running, check {suspects}")

    def _on_connect(
        self, _: Client, __: object, flags: Any, reason: ReasonCode, limits: Properties | None
    ) -> None:
        refusal = f"{self._name} refused the connection ({str(reason).lower()})"
        if remedy := _REMEDIES.get(str(reason)):
            self._fail(SettingsError(f"{refusal}; check {remedy}"))
        elif reason.is_failure:
            self._fail(ForebandError(refusal))
        self._limits, self.has_session = limits, flags.session_present
        self._changed.set()

    def _on_disconnect(self, _: Client, __: object, flags: Any, reason: Any, ___: object) -> None:
        if self._limits is None:
            self._fail(self._hung_up())
        said = f" ({str(reason).lower()})" if flags.is_disconnect_packet_from_server else ""
        self._fail(ForebandError(f"the connection to {self._name} was lost{said}"))

    def _on_answer(
        self, _: Client, __: object, number: int, codes: list[ReasonCode], ___: object
    ) -> None:
        self._answers[number] = codes
        self._changed.set()

    def _on_publish(
        self, _: Client, __: object, number: int, reason: ReasonCode, ___: object
    ) -> None:
        topic = self._unconfirmed.pop(number)
        if reason.is_failure:
            self._on_refusal(topic, str(reason).lower())
        self._changed.set()
