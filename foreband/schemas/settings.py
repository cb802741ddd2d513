"""The settings of every command, which are frozen, validated and kept apart from learnt state.

They come from a TOML file, then `FOREBAND_*` variables, then flags, and the last wins.
docs/settings.md describes them.
"""

import difflib
import logging
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    Field,
    FilePath,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from foreband.schemas.archive_settings import ArchiveSettings
from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import (
    ForecastSettings,
    Name,
    PositiveDuration,
    Section,
    describe,
)
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.schemas.mqtt_settings import MqttSettings
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.unicode import unicode_encoding
from foreband.schemas.url import Url
from foreband.schemas.weather_settings import Place, WeatherSettings

TopicName = Literal[
    "readings",
    "covariates",
    "forecasts",
    "alerts",
    "dead-letters",
    "models",
    "state",
    "placements",
    "schedules",
    "reconciled",
    "reconciled-schedules",
    "parts",
    "hierarchy-state",
    "events",
    "handovers",
    "history",
]


def _extensions(extensions: dict[str, str]) -> dict[str, str]:
    for name, text in extensions.items():
        if name == "auth" or not (re.fullmatch("[A-Za-z]+", name) and re.fullmatch("[ -~]+", text)):
            raise ValueError("a name is letters and is not 'auth', and a value is printable ASCII")
    return extensions


def _with_byte_unit(size: object) -> object:
    """Complete a size as Kubernetes writes it, such as 5Gi."""
    return f"{size}B" if isinstance(size, str) and size.endswith("i") else size


def _enough_memory(size: ByteSize) -> ByteSize:
    if size < 2**28:
        raise ValueError("a worker needs at least 256MiB; write a size with its unit, such as 2GiB")
    return size


Memory = Annotated[ByteSize, BeforeValidator(_with_byte_unit), AfterValidator(_enough_memory)]


class InputSettings(Section):
    """The format in which producers write their readings: the section `[input]`."""

    format: Literal["json", "telegraf", "influx"] = "json"
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of a time given as a number. Telegraf defaults to s, and Influx to ns."""
    series_tag: str | None = None
    """The tag that names the series, in Telegraf and Influx."""
    value_field: str = "value"
    """The field that holds the value in Telegraf, Influx and Avro. Other fields are covariates."""
    series_field: str = Field("series", min_length=1)
    """The Avro field that names the series. Dots lead into nested records."""
    time_field: str = Field("time", min_length=1)
    """The Avro field that holds the time."""


class SchemaRegistrySettings(Section):
    """Access to a Confluent-compatible schema registry. Without a `url`, Avro is not read."""

    url: Url | None = None
    username: str | None = None
    password: SecretStr | None = None
    token: SecretStr | None = None
    """A bearer token, in place of a username and a password."""
    ca_file: FilePath | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if bool(self.username) != bool(self.password) or (self.token and self.password):
            raise ValueError("give a username and a password, or a token, or neither")
        if self.token and not re.fullmatch(r"[!-~]+", self.token.get_secret_value().strip()):
            raise ValueError("a token is printable ASCII with no spaces")
        if self.url is None and (self.password or self.token or self.ca_file):
            raise ValueError("credentials and ca_file need a url")
        if self.url and re.search("[?#]", self.url):
            raise ValueError("the url takes no query")
        if self.url and self.ca_file and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file needs an https url")
        return self


class Limits(Section):
    """Bounds on what one record, or one worker, may hold. All lie well above real use."""

    message_bytes: int = Field(262_144, ge=256)
    nesting: int = Field(16, ge=4, le=200)
    name_length: int = Field(256, ge=1)
    covariates: int = Field(256, ge=1)
    series: int = Field(250_000, ge=1)
    """If it is not set, a worker or `pipe` takes as many as its memory holds."""
    memory: Memory | None = None
    """The bytes that a worker may use, if that is less than its cgroup or its machine allows."""


class KafkaSettings(Section):
    """Access to the brokers, and the shape of topics that Foreband creates."""

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    key_password: SecretStr | None = None
    oauth_token_url: Url | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: SecretStr | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_ca_file: FilePath | None = None
    """The CA certificates of the token endpoint, which seldom shares a CA with the brokers."""
    sasl_extensions: Annotated[dict[str, str], AfterValidator(_extensions)] = Field({})
    """Extensions sent with a token, such as Confluent Cloud's logicalCluster and identityPoolId."""
    partitions: int = Field(4, ge=1)
    replication: int | None = Field(None, ge=1)
    """The replication factor. The default is three, or the brokers' own in a smaller cluster."""
    topic_configs: dict[TopicName, dict[str, str | int | float | bool]] = Field({})
    """Kafka's settings by topic, which override Foreband's.

    An empty value leaves one to the broker.
    """
    compression: Literal["gzip", "none"] = "gzip"
    """The compression of forecasts, schedules and reconciled forecasts."""
    session_timeout: PositiveDuration = "10s"
    """The time for which a silent worker keeps its partitions."""
    request_timeout: PositiveDuration = "10s"
    """The time that a broker may take to answer before another is tried."""

    @model_validator(mode="after")
    def _has_credentials(self) -> Self:
        is_sasl = self.security_protocol.startswith("SASL")
        oauth = self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret
        if self.sasl_mechanism == "OAUTHBEARER":
            if not is_sasl:
                raise ValueError("OAUTHBEARER needs security_protocol SASL_SSL or SASL_PLAINTEXT")
            if not all(oauth):
                raise ValueError(
                    "OAUTHBEARER needs oauth_token_url, oauth_client_id and oauth_client_secret"
                )
            if self.oauth_ca_file and urlsplit(self.oauth_token_url or "").scheme != "https":
                raise ValueError("oauth_ca_file needs an https oauth_token_url")
        elif any(oauth) or self.sasl_extensions:
            raise ValueError(
                "the oauth settings and sasl_extensions need sasl_mechanism OAUTHBEARER"
            )
        elif is_sasl and not (self.username and self.password):
            raise ValueError(f"{self.security_protocol} needs a username and a password")
        return self


class InferenceSettings(Section):
    """The deadlines for a call to a model, and the TLS files for Triton."""

    deadline_seconds: float = Field(2.0, gt=0)
    slow_deadline_seconds: float = Field(120.0, gt=0)
    """The deadline for a call to a slow member, for which no forecast waits."""
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None


class Group(ForecastSettings):
    """A set of series with their own settings and model. Unset fields come from the top level."""

    series: tuple[str, ...] = Field(min_length=1)
    """Patterns such as `pv-*`. A series belongs to the first group that matches it."""
    place: Place | None = None
    """The place whose weather the group gets from `foreband weather`."""


class Settings(ForecastSettings):
    """All the settings of a command: the default group's, the service's, and any other groups."""

    repository: Path | None = None
    brokers: str = "127.0.0.1:9092"
    triton: str | None = None
    """The HOST:PORT of Triton's gRPC service, or several with commas.

    If None, models run in process.
    """
    prefix: Name = "foreband"
    host: str = "127.0.0.1"
    port: int = Field(6066, ge=0, le=65535)
    watch: tuple[str, ...] = Field((), max_length=20)
    """Series that get metrics with labels of their own."""
    capacities: Path | None = None
    """The file with each series' limits, which a service reads again whenever it changes."""
    hierarchy: Path | None = None
    """The file of `parent,child` rows that says which forecasts are reconciled."""
    hierarchy_deadline: PositiveDuration | None = None
    """The wait for a missing child. The default is a minute, or half a step if that is shorter."""
    place: Place | None = None
    """The place whose weather a group gets from `foreband weather`, unless it has its own."""
    archive: ArchiveSettings = ArchiveSettings()
    input: InputSettings = InputSettings()
    limits: Limits = Limits()
    kafka: KafkaSettings = KafkaSettings()
    schema_registry: SchemaRegistrySettings = SchemaRegistrySettings()
    inference: InferenceSettings = InferenceSettings()
    retraining: RetrainingSettings = RetrainingSettings()
    weather: WeatherSettings = WeatherSettings()
    mqtt: MqttSettings = MqttSettings()
    groups: dict[Name, Group] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _groups_agree(self) -> Self:
        if DEFAULT_GROUP in self.groups:
            raise ValueError(f"groups.{DEFAULT_GROUP}: write its settings at the top of the file")
        for name in self.groups:
            self.group(name)
        return self

    def group(self, name: str | None = None) -> ForecastSettings:
        """Return a group's settings merged over the top-level ones, or those alone for None.

        Unless a group names a model, its model has the group's name. Raises SettingsError for an
        unknown group, or if the merged settings are not valid.
        """
        user_settings = self.forecast_fields()
        if name in self.groups:
            user_settings |= {"model": name} | self.groups[name].forecast_fields()
        elif name not in (None, DEFAULT_GROUP):
            raise SettingsError(f"there is no group {name!r} in the settings")
        return ForecastSettings().changed(**user_settings)

    def topic(self, name: str) -> str:
        """Return a topic's full name, such as `foreband.readings` for `readings`."""
        return f"{self.prefix}.{name}"


class _Environment(BaseSettings, Settings):
    model_config = SettingsConfigDict(
        env_prefix="FOREBAND_", env_nested_delimiter="__", env_ignore_empty=True
    )


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Merge the TOML file `config`, the environment and the flags into validated settings.

    A flag that is None counts as not given. Raises SettingsError for an unreadable file or a bad
    setting.
    """
    given = {name: value for name, value in flags.items() if value is not None}
    _warn_of_misspelt_variables()
    try:
        environment = EnvSettingsSource(_Environment)()
    except ValueError as error:
        raise SettingsError(f"FOREBAND_* variables: {error}; write lists as JSON") from None
    try:
        return Settings(**_merge(_merge(_read_toml(config), environment), given))
    except ValidationError as error:
        raise SettingsError(describe(error)) from None


def _warn_of_misspelt_variables() -> None:
    """Warn of each `FOREBAND_*` variable that is nearly a setting.

    Others pass in silence, since Kubernetes sets many for a service named `foreband`.
    """
    known = list(_variables(Settings))
    for name in os.environ:
        rest = name.upper().removeprefix("FOREBAND_")
        if rest != name.upper() and rest not in known:
            for near in difflib.get_close_matches(rest, known, n=1, cutoff=0.85):
                logging.getLogger(__name__).warning(
                    "warning: %r is not a setting; did you mean FOREBAND_%s?", name, near
                )


def _variables(section: type[BaseModel]) -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield name.upper()
        if isinstance(field.default, BaseModel):
            yield from (f"{name.upper()}__{inner}" for inner in _variables(type(field.default)))


def _read_toml(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode(unicode_encoding(content)))
    except UnicodeError:
        raise SettingsError(f"cannot read the settings in {path}: save it as UTF-8") from None
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot read the settings in {path}: {error}") from None


def _merge(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for name, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(name), Mapping)
        merged[name] = _merge(merged[name], value) if both_tables else value
    return merged
