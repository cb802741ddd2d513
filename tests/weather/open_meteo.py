"""A loopback server that answers as Open-Meteo's documentation and source say that it does."""

import re
from collections import Counter
from datetime import UTC, datetime
from urllib.parse import parse_qsl, urlsplit

from tests.web import WebServer

HOUR, DAY = 3600, 86_400
_UNITS = {
    "temperature_2m": "°C",
    "shortwave_radiation": "W/m²",
    "wind_direction_10m": "°",
    "uv_index": "",
}
_LIMITS = [
    (60, 600, "Minutely API request limit exceeded. Please try again in one minute."),
    (HOUR, 5000, "Hourly API request limit exceeded. Please try again in the next hour."),
    (DAY, 10_000, "Daily API request limit exceeded. Please try again tomorrow."),
]


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


def refusal(status, reason):
    return status, {"error": True, "reason": reason}


def value(variable, latitude, time, lead=0):
    """A number that shows its place, its hour of the day, and its days of lead."""
    return round(latitude + 100 * (time // HOUR % 24) + 10_000 * lead, 2)


class Server(WebServer):
    """`faults` are answers to give first. With a `key` it is the paid API, which has no limits."""

    def __init__(self, clock):
        super().__init__(self._answer)
        self.clock, self.key, self.value = clock, None, value
        self.faults, self.queries, self.statuses, self.used = [], [], [], Counter()

    @property
    def urls(self):
        return {"url": f"{self.url}/v1/forecast", "history_url": f"{self.url}/past/v1/forecast"}

    def _answer(self, request):
        parts = urlsplit(request.path)
        self.queries.append(query := dict(parse_qsl(parts.query)) | {"at": self.clock.time()})
        answer = self.faults.pop(0) if self.faults else self._forecast(parts.path, query)
        self.statuses.append(answer and answer[0])
        return answer

    def _forecast(self, path, query):
        now = int(query["at"])
        if path not in ("/v1/forecast", "/past/v1/forecast"):
            return refusal(404, "Not Found")
        if self.key and query.get("apikey") != self.key:
            return refusal(400, "The supplied API key is invalid.")
        for period, limit, reason in [] if self.key else _LIMITS:
            if self.used[period, now // period] >= limit:
                return refusal(429, reason)
        if "start_date" in query:
            start, last = (seconds(f"{query[name]}T00:00Z") for name in ("start_date", "end_date"))
            times = range(start, last + DAY, HOUR)
        elif (ahead := int(query["forecast_hours"])) > 384:
            return refusal(400, "Forecast days is invalid. Allowed range 0 to 384.")
        else:
            hour = now // HOUR * HOUR
            times = range(hour - int(query["past_hours"]) * HOUR, hour + ahead * HOUR, HOUR)
        asked, lead = {}, "(?:_previous_day([1-7]))?" if path.startswith("/past") else "()"
        for name in query["hourly"].split(","):
            if not (match := re.fullmatch(f"({'|'.join(_UNITS)}){lead}", name)):
                return refusal(400, f"Cannot initialize variable from invalid String value {name}")
            asked[name] = match[1], int(match[2] or 0)
        columns = (map(float, query[name].split(",")) for name in ("latitude", "longitude"))
        places = list(zip(*columns, strict=True))
        weight = max(1, len(asked) / 10, len(asked) / 10 * len(times) / (14 * 24))
        for period, _, _ in _LIMITS:
            self.used[period, now // period] += weight * len(places)
        is_unix = query.get("timeformat") == "unixtime"
        stamps = [t if is_unix else f"{datetime.fromtimestamp(t, UTC):%FT%R}" for t in times]
        answers = [
            {
                "latitude": latitude + 0.01,  # the centre of the weather model's cell
                "longitude": longitude - 0.01,
                "utc_offset_seconds": 0,
                "timezone": "GMT",
                "hourly_units": {name: _UNITS[each] for name, (each, _) in asked.items()},
                "hourly": {"time": stamps}
                | {
                    name: [self.value(variable, latitude, time, days) for time in times]
                    for name, (variable, days) in asked.items()
                },
            }
            for latitude, longitude in places
        ]
        return 200, answers if len(answers) > 1 else answers[0]
