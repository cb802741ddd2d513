"""The settings of `foreband mqtt`, which are the section `[mqtt]`."""

import re
from contextlib import suppress
from itertools import combinations, zip_longest
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, FilePath, SecretStr, model_validator

from foreband.schemas.forecast_settings import PositiveDuration, Section, _timezone

Output = Literal["forecasts", "schedules", "reconciled", "reconciled-schedules", "alerts"]
OUTPUTS: tuple[Output, ...] = get_args(Output)
PLACEHOLDER = re.compile(r"\{(\w+)\}")


def _pattern(text: str) -> str:
    levels = text.split("/")
    if not text or not text.isprintable() or levels[0] == "$share":
        raise ValueError("write a pattern such as meters/{series}/power, and no shared one")
    for level in levels:
        if re.search("[+#{}]", level) and not (level in ("+", "#") or PLACEHOLDER.fullmatch(level)):
            raise ValueError(f"in {level!r}, a +, a # or a {{name}} must be a whole level")
    if "#" in levels[:-1]:
        raise ValueError("# must be the last level")
    if len(names := PLACEHOLDER.findall(text)) > len(set(names)):
        raise ValueError("each {name} may come only once")
    return text


def _root(text: str) -> str:
    if not (text.isprintable() and all(text.split("/"))) or re.search(r"[+#]|^\$", text):
        raise ValueError("write a topic such as site/foreband, with no +, #, $ or empty level")
    return text


def _server(text: str) -> str:
    """Validate an address. It may hold no credentials, because the log quotes it."""
    with suppress(ValueError):
        parts = urlsplit(f"//{text}")
        is_host = parts.hostname and parts.hostname.encode("idna")
        if is_host and parts.port != 0 and re.fullmatch(r"[\w.:\[\]-]+", text):
            return text
    raise ValueError("write HOST or HOST:PORT, with no scheme, user or password")


class Source(Section):
    """The MQTT topics that hold some readings, and where in a payload to find them."""

    topic: Annotated[str, AfterValidator(_pattern)]
    series: str | None = Field(None, min_length=1)
    """The series' name, in which each `{name}` stands for that level of the topic."""
    value: str = Field("value", min_length=1)
    """The path to the value in a JSON payload, such as `ENERGY.Power`."""
    time: str | None = Field(None, min_length=1)
    """The path to the time. The default is the field `time`, or without one the time of arrival."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    timezone: Annotated[str, AfterValidator(_timezone)] | None = None
    """The zone of times that state none."""

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        names = set(PLACEHOLDER.findall(self.topic))
        if unknown := set(PLACEHOLDER.findall(self.series or "")) - names:
            raise ValueError(f"series uses {{{min(unknown)}}}, which the topic lacks")
        if names and not self.template:
            raise ValueError(f'name a level {{series}}, or set series = "{{{min(names)}}}"')
        return self

    @property
    def template(self) -> str | None:
        """The series' name with its placeholders, or None if the payload must name the series."""
        return self.series or ("{series}" if "{series}" in self.topic else None)

    @property
    def filter(self) -> str:
        """The topic filter to subscribe to."""
        return PLACEHOLDER.sub("+", self.topic)


def _overlap(one: str, other: str) -> bool:
    """Return whether some topic matches both filters."""
    for levels in zip_longest(one.split("/"), other.split("/")):
        if "#" in levels:
            return True
        if None in levels or not ("+" in levels or levels[0] == levels[1]):
            return False
    return True


def _as_source(given: object) -> object:
    return {"topic": given} if isinstance(given, str) else given


class MqttSettings(Section):
    """Access to an MQTT broker, and what passes each way. docs/mqtt.md describes each field."""

    server: Annotated[str, AfterValidator(_server)] = "127.0.0.1"
    protocol: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] = "5"
    client_id: str | None = Field(None, pattern=r"^[!-~]{1,200}$")
    username: str | None = None
    password: SecretStr | None = None
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    key_password: SecretStr | None = None
    readings: tuple[Annotated[Source, BeforeValidator(_as_source)], ...] = ()
    partitioner: Literal["murmur2", "crc32", "fnv1a"] = "murmur2"
    publish: tuple[Output, ...] = OUTPUTS
    root: Annotated[str, AfterValidator(_root)] | None = None
    """The first levels of the topics that are published. The default is the setting `prefix`."""
    max_age: PositiveDuration | None = None
    """How long a forecast stays retained. The default is three steps, and at least three hours."""
    port: int = Field(6071, ge=0, le=65535)
    """The port for the health probes and metrics."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.password and not self.username:
            raise ValueError("a password needs a username")
        # Whoever names a certificate means TLS, and must not get plain text instead.
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("certificates need tls = true")
        if (self.key_file or self.key_password) and not self.cert_file:
            raise ValueError("key_file and key_password need a cert_file")
        if not (self.readings or self.publish):
            raise ValueError("there is nothing to do; give readings or publish")
        for one, other in combinations(self.readings, 2):
            both = f"{one.topic!r} and {other.topic!r}"
            if one.filter != other.filter and _overlap(one.filter, other.filter):
                raise ValueError(f"{both} overlap, so the broker may send a message twice")
            if one.filter == other.filter and one.template == other.template:
                raise ValueError(f"{both} name the same series; set series in one of them")
        return self

    @property
    def address(self) -> tuple[str, int]:
        """The broker's host and port."""
        parts = urlsplit(f"//{self.server}")
        return parts.hostname or "", parts.port or (8883 if self.tls else 1883)
