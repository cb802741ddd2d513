"""A client of Open-Meteo's Forecast API and Previous Runs API, which keeps within their limits."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from urllib.parse import unquote, urlsplit

import aiohttp
import msgspec
import numpy as np

from foreband.arrays import Floats, Integers
from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.step import HOUR, SECOND
from foreband.schemas.weather_settings import Place, WeatherSettings

ATTRIBUTION = "Weather data by Open-Meteo.com (https://open-meteo.com/), under CC BY 4.0"
DAILY_LIMIT = 10_000
_LIMITS = {"Minutely": (60, 600), "Hourly": (3600, 5000), "Daily": (86_400, DAILY_LIMIT)}
"""The free API's limits as seconds and calls, by the word with which a refusal names each."""
_CALLS_AT_ONCE = 100
_REQUEST_SECONDS = 120
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 600

log = logging.getLogger(__name__)


class Unavailable(ForebandError):
    """Open-Meteo gave no forecast, but may do so later: in `seconds` at the earliest."""

    def __init__(self, message: str, seconds: float = 0) -> None:
        super().__init__(message)
        self.seconds = seconds


class _Location(msgspec.Struct):
    hourly: dict[str, list[float | None]]


class _Refusal(msgspec.Struct):
    reason: str


def calls(variables: int, days: float) -> float:
    """Return the number of calls as which Open-Meteo counts a request for one place.

    >>> calls(3, 2), calls(15, 14), calls(10, 28)
    (1.0, 1.5, 2.0)
    """
    return max(1.0, variables / 10 * max(1.0, days / 14))


def batches(places: Sequence[Place], calls_each: float) -> list[Sequence[Place]]:
    """Divide places into those that are asked for together."""
    size = max(1, int(_CALLS_AT_ONCE / calls_each))
    return [places[first : first + size] for first in range(0, len(places), size)]


def pause_after(error: ForebandError, failures: int) -> float:
    """Return the seconds to wait after the last of so many `failures` in a row."""
    backoff = min(_FIRST_PAUSE_SECONDS << (failures - 1), _LONGEST_PAUSE_SECONDS)
    return max(backoff, error.seconds if isinstance(error, Unavailable) else 0)


def terms(settings: WeatherSettings) -> str:
    """Return the credit that the data's licence asks for, and the free API's condition."""
    return ATTRIBUTION + ("; the free API is for non-commercial use" if settings.is_limited else "")


class OpenMeteo:
    """The Forecast API, or the Previous Runs API if `is_history`. No error holds the API key."""

    def __init__(self, settings: WeatherSettings, is_history: bool = False) -> None:
        self._settings = settings
        self._key = settings.api_key.get_secret_value().strip() if settings.api_key else ""
        self._url_setting = "history_url" if is_history else "url"
        host = ("customer-" if self._key else "") + ("previous-runs-api" if is_history else "api")
        usual = f"https://{host}.open-meteo.com/v1/forecast"
        self.url: str = getattr(settings, self._url_setting) or usual
        self._name = f"Open-Meteo at {urlsplit(self.url).netloc}"
        self._spent: deque[tuple[float, float]] = deque()
        """The time on the monotonic clock and the calls of each request of the last day."""

    def fetch(
        self,
        places: Sequence[Place],
        variables: Sequence[str],
        span: Mapping[str, str],
        days: float,
    ) -> tuple[Integers, Floats]:
        """Return consecutive hours in milliseconds, and the values [places, variables, hours].

        `span` holds the parameters that choose the hours, which are `days` long. A null is NaN.
        This first waits until the limits allow the request. Raises Unavailable if a later attempt
        may succeed, and SettingsError if the request is refused for what it asks.
        """
        query = {str(name): str(value) for name, value in self._settings.parameters.items()}
        query |= {
            "latitude": ",".join(f"{latitude:.10g}" for latitude, _ in places),
            "longitude": ",".join(f"{longitude:.10g}" for _, longitude in places),
            "hourly": ",".join(variables),
            "timeformat": "unixtime",
            **span,
            **({"apikey": self._key} if self._key else {}),
        }
        cost = len(places) * calls(len(variables), days)
        self._wait_for(cost)
        status, retry_after, body = asyncio.run(self._get(query))
        if status != 200:
            raise self._failure(status, retry_after, body)
        if self._settings.is_limited:
            self._spent.append((time.monotonic(), cost))
        try:
            return _decoded(body, len(places), variables)
        except (ValueError, KeyError):
            # The status is sent first, so a failure on the server can cut the body short.
            raise Unavailable(f"{self._name} sent something other than the forecast") from None

    def _wait_for(self, cost: float) -> None:
        """Sleep until `cost` more calls leave every minute, hour and day under its limit."""
        now = ready_at = time.monotonic()
        while self._spent and self._spent[0][0] < now - _LIMITS["Daily"][0]:
            self._spent.popleft()
        for seconds, limit in _LIMITS.values():
            total = cost
            for at, spent in reversed(self._spent):
                if (total := total + spent) >= limit:
                    ready_at = max(ready_at, at + seconds)
                    break
        if ready_at - now > 60:
            log.warning("warning: waiting %.0f s for the free API's limits", ready_at - now)
        time.sleep(ready_at - now)

    async def _get(self, query: Mapping[str, str]) -> tuple[int, str, bytes]:
        timeout = aiohttp.ClientTimeout(total=_REQUEST_SECONDS)
        # The errors of aiohttp quote the URL, and a redirect could take it to another host.
        try:
            async with (
                aiohttp.ClientSession(timeout=timeout, trust_env=True) as session,
                session.get(self.url, params=query, allow_redirects=False) as answer,
            ):
                return answer.status, answer.headers.get("Retry-After", ""), await answer.read()
        except TimeoutError:
            cause = "no answer in time"
        except aiohttp.ClientSSLError:
            cause = "TLS failed"
        except (aiohttp.ClientError, OSError):
            cause = "nothing answers there, or it hung up"
        raise Unavailable(f"cannot reach {self._name}: {cause}")

    def _failure(self, status: int, retry_after: str, body: bytes) -> ForebandError:
        reason = ""
        with suppress(ValueError):
            reason = msgspec.json.decode(body, type=_Refusal).reason
        if self._key:
            reason = unquote(reason.replace(self._key, "***")).replace(self._key, "***")
        reason = "".join(filter(str.isprintable, reason))[:300]
        if reason and status in (400, 401, 403):
            return SettingsError(f"{self._name} refused the request: {reason}")
        seconds = min(float(retry_after), 86_400) if retry_after.isdecimal() else 0.0
        if status == 429:
            # The counts start again within a minute of each full minute, hour and UTC day.
            period, _ = _LIMITS.get(reason.partition(" ")[0], _LIMITS["Minutely"])
            seconds = seconds or 60 + (-time.time() % period if period > 60 else 0)
        elif status < 500:
            reason = f"check weather.{self._url_setting}"
        message = f"{self._name} answered with status {status}"
        return Unavailable(f"{message}: {reason}" if reason else message, seconds)


def _decoded(body: bytes, places: int, variables: Sequence[str]) -> tuple[Integers, Floats]:
    """Decode an answer, which is a list only for several places. Raises ValueError or KeyError."""
    found = msgspec.json.decode(body, type=_Location | list[_Location])
    locations = found if isinstance(found, list) else [found]
    table = np.array(
        [[at.hourly[name] for name in ("time", *variables)] for at in locations], float
    )
    if len(table) != places or table.shape[2] < 2:
        raise ValueError("places or hours are lacking")
    times = table[:, 0] * SECOND
    if not (times == times[0, 0] + HOUR * np.arange(table.shape[2])).all():
        raise ValueError("the times are not the same consecutive hours")
    return times[0].astype(np.int64), table[:, 1:]
