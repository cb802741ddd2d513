"""The settings of `foreband archive`, which are the section `[archive]`."""

import re
from typing import Self

from pydantic import Field, SecretStr, model_validator

from foreband.schemas.forecast_settings import PositiveDuration, Section


class ArchiveSettings(Section):
    """What is archived and where, and who may read it. docs/archive.md describes each field."""

    database: SecretStr = Field(SecretStr("archive.db"), min_length=1)
    """The path of a SQLite file, or the URL of a PostgreSQL database."""
    leads: tuple[PositiveDuration, ...] = ("1d",)
    """The lead times at which rolling forecasts are kept, besides the next step."""
    retention: PositiveDuration | None = None
    behind_after: PositiveDuration = "1min"
    """How far the archive may be behind Kafka before its answers are marked as stale."""
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(6070, ge=0, le=65535)
    token: SecretStr | None = None
    public: bool = False
    """Whether the API may listen beyond loopback with no token."""

    @model_validator(mode="after")
    def _has_usable_token(self) -> Self:
        token = None if self.token is None else self.token.get_secret_value().strip()
        if token is not None and not re.fullmatch(r"[!-~]{16,}", token):
            raise ValueError("a token is 16 or more printable ASCII characters, with no spaces")
        return self
