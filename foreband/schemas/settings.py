"""Settings: frozen, validated, and kept apart from learnt state.

They come from a TOML file, `FOREBAND_*` variables and flags, with the last winning.
"""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, FilePath, SecretStr, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import Duration, ForecastSettings, Name, Section


class InputSettings(Section):
    """How producers write their readings."""

    format: Literal["json", "telegraf", "influx"] = "json"
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of a time given as a number. Telegraf defaults to s, and Influx to ns."""
    series_tag: str | None = None
    """Telegraf and Influx: the tag that names the series."""
    value_field: str = "value"
    """Telegraf and Influx: the field that holds the value. Other fields are covariates."""


class Limits(Section):
    """Bounds on what one record, or one worker, may hold. All lie well above real use."""

    message_bytes: int = Field(262_144, ge=256)
    nesting: int = Field(16, ge=4, le=200)
    name_length: int = Field(256, ge=1)
    covariates: int = Field(256, ge=1)
    series: int = Field(250_000, ge=1)


class KafkaSettings(Section):
    """Access to the brokers, and the shape of topics that Foreband creates."""

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    key_password: SecretStr | None = None
    partitions: int = Field(4, ge=1)
    replication: int | None = Field(None, ge=1)
    """Defaults to three, or to the number of brokers if there are fewer."""
    session_timeout: Duration = "10s"


class InferenceSettings(Section):
    """How long a model may take, and TLS to Triton."""

    deadline_seconds: float = Field(2.0, gt=0)
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None


class Settings(ForecastSettings):
    """Everything a command can be told."""

    repository: Path | None = None
    brokers: str = "127.0.0.1:9092"
    triton: str | None = None
    """HOST:PORT of Triton's gRPC service. Without it, models run in process."""
    prefix: Name = "foreband"
    host: str = "127.0.0.1"
    port: int = Field(6066, ge=0, le=65535)
    input: InputSettings = InputSettings()
    limits: Limits = Limits()
    kafka: KafkaSettings = KafkaSettings()
    inference: InferenceSettings = InferenceSettings()

    def topic(self, name: str) -> str:
        """The full name of `readings`, `forecasts` or another of the topics."""
        return f"{self.prefix}.{name}"


class _Environment(BaseSettings, Settings):
    model_config = SettingsConfigDict(env_prefix="FOREBAND_", env_nested_delimiter="__")


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Merge the file, the environment and the flags. A flag that is None was not given."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        environment = EnvSettingsSource(_Environment)()
    except ValueError as error:
        raise SettingsError(f"FOREBAND_* variables: {error}; write lists as JSON") from None
    try:
        return Settings(**_merge(_merge(_read_toml(config), environment), given))
    except ValidationError as error:
        raise SettingsError(describe(error)) from None


def describe(error: ValidationError) -> str:
    """One line for the first fault. The value is left out, since it may be a secret."""
    fault = error.errors(include_input=False)[0]
    cause = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        cause = "there is no such setting"
    place = ".".join(map(str, fault["loc"]))
    return f"setting {place}: {cause}" if place else cause


def _read_toml(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot read the settings in {path}: {error}") from None


def _merge(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for name, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(name), Mapping)
        merged[name] = _merge(merged[name], value) if both_tables else value
    return merged
