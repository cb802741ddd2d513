"""The parameters of each route, from which its part of the OpenAPI document is made too."""

import base64
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal

import msgspec
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from foreband.archive.reader import Kind, is_storable
from foreband.archive.rows import LEAST_CHANCE
from foreband.schemas.messages import to_milliseconds


def _time(text: str) -> int:
    try:
        # A + in a URL's query arrives as a space.
        time = datetime.fromisoformat(text[:11] + text[11:].replace(" ", "+"))
        if time.tzinfo or len(text) == len("2026-03-01"):
            return to_milliseconds(time.replace(tzinfo=time.tzinfo or UTC))
    except ValueError:
        pass
    raise ValueError("write a time with its zone, such as 2026-03-01T12:00Z, or a date")


def _storable(text: str) -> str:
    if not is_storable(text):
        raise ValueError("it holds a NUL or invalid Unicode")
    return text


Text = Annotated[str, AfterValidator(_storable)]
Time = Annotated[int, BeforeValidator(_time), WithJsonSchema({"type": "string"})]
_TIME = " It needs a zone. A date alone is midnight in UTC."


class BadRequest(Exception):
    """A parameter cannot be used."""


def cursor_of(key: tuple[Any, ...]) -> str:
    """Return the text by which a client asks for the rows from the one with `key` on."""
    return base64.urlsafe_b64encode(msgspec.json.encode(key)).decode().rstrip("=")


class Query(BaseModel):
    """What every route takes."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Literal["json", "csv"] = Field("json", description="Or send `Accept: text/csv`.")
    limit: int = Field(2000, ge=1, le=10_000, description="The most rows in a page.")
    cursor: str | None = Field(None, description="Where the page begins. `next` carries it.")

    def key(self, *kinds: type) -> Any:
        """Return the key in the `cursor`, whose parts have the types `kinds`, or None."""
        if self.cursor is None:
            return None
        try:
            key = msgspec.json.decode(base64.urlsafe_b64decode(self.cursor + "=="), type=list)
            if tuple(map(type, key)) == kinds and all(
                is_storable(part) if isinstance(part, str) else abs(part) < 2**62 for part in key
            ):
                return tuple(key)
        except (ValueError, RecursionError):
            pass
        raise BadRequest("cursor: it is not from a page of this route")


class SeriesQuery(Query):
    search: Text = Field("", description="Only the names that hold this text, in either case.")


class ForecastQuery(Query):
    series: Text = Field(description="The exact name of the series.")
    reconciled: bool = Field(False, description="Prefer what a hierarchy has reconciled.")


class ScheduleQuery(ForecastQuery):
    day: date | None = Field(None, description="The local day. The default is the newest.")


class PeriodQuery(Query):
    start: Time | None = Field(None, alias="from", description=f"The first time.{_TIME}")
    end: Time | None = Field(None, alias="to", description=f"The time to stop before.{_TIME}")


class HistoryQuery(ForecastQuery, PeriodQuery):
    kind: Kind = Field("forecasts", description="Rolling forecasts, or the newest schedules.")
    horizon: int = Field(1, ge=1, le=1008, description="The steps ahead, for rolling forecasts.")


class FleetQuery(PeriodQuery):
    series: Text | None = Field(None, description="The exact name of one series.")


class OverloadsQuery(FleetQuery):
    probability: float = Field(0.2, ge=LEAST_CHANCE, le=1, description="The least chance.")
    source: Literal["forecast", "schedule"] | None = Field(None, description="Only from these.")


class AlertsQuery(FleetQuery):
    kind: Text | None = Field(None, description="One kind of alert, such as `capacity`.")


class ScoresQuery(FleetQuery):
    kind: Kind | None = Field(None, description="Only schedules, or only rolling forecasts.")
    month: str | None = Field(
        None, pattern=r"^(last|[12]\d{3}-(0[1-9]|1[0-2]))$", description="`2026-03`, or `last`."
    )
    by: Literal["all", "series", "month", "lead"] | None = Field(
        None, description="Only such rows."
    )
