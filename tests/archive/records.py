"""Messages and batches for an archive, with no Kafka."""

import json
import time
import uuid
from contextlib import closing, contextmanager
from types import SimpleNamespace

import psycopg
import pytest

from foreband.archive import Archive
from foreband.archive.database import Database
from foreband.archive.writer import Batch, Decoded, Writer
from foreband.schemas.messages import Reading, to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.groups import Groups

NOW = time.time_ns() // 10**6
TODAY = NOW // DAY * DAY
DATABASES = ["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)]
AWKWARD = ["=1+1", "..", "a/b?c=d&e#f", "100%_'; DROP TABLE x; --", 'Zürich\u00a0"7"\\', "$__to *"]


def at(hour):
    """An hour counted from today's midnight in UTC."""
    return TODAY + round(hour * HOUR)


def label(hour):
    return f"{to_datetime(at(hour)):%Y-%m-%dT%H:%M:%SZ}"


def forecast(series, hour, median, first=None, **fields):
    first = hour + 1 if first is None else first
    intervals = [
        {"coverage": share, "lower": [x - far for x in median], "upper": [x + far for x in median]}
        for share, far in ((0.5, 1), (0.9, 4))
    ]
    times = [label(first + step) for step in range(len(median))]
    body = {"series": series, "issued_at": label(hour), "step": "PT1H", "status": "ok"}
    return body | {"target_times": times, "median": median, "intervals": intervals} | fields


def schedule(series, day, median, gate=10, **fields):
    hour = 24 * (day - 1) + gate
    own = {"gate": label(hour), "day": label(24 * day)[:10]}
    return forecast(series, hour - 1, median, 24 * day, **own | fields)


def batch(readings=(), pieces=(), offset=0, published_at=None, **topics):
    """`readings` are a series, an hour and a value. `topics` hold messages, or bytes."""
    made = Batch(pieces=list(pieces), complete_until=time.time_ns() // 10**6)
    for number, (series, hour, value, *more) in enumerate(readings, offset):
        made.readings.append(Decoded([Reading(series, at(hour), value, None, *more)], 0, number))
    for topic, messages in topics.items():
        for each in messages:
            value = each if isinstance(each, bytes) else json.dumps(each).encode()
            place = {"partition": 0, "offset": 0, "timestamp": published_at or NOW}
            made.records[topic.replace("_", "-")].append(SimpleNamespace(value=value, **place))
    return made


@contextmanager
def writing(place, **said):
    settings = Settings(**said)
    with closing(Database(place, to_write=True)) as database:
        yield Writer(database, settings, Groups.of(settings))


def store(place, *batches, **said):
    """Each with a writer of its own, as after a restart."""
    for each in batches:
        with writing(place, **said) as writer:
            writer.write(each, NOW)


def values(place, series="a"):
    with Archive(place) as archive:
        rows = archive.readings([series])
    return {
        (t.timestamp() * 1000 - TODAY) / HOUR: x for t, x in zip(rows.time, rows.value, strict=True)
    }


def new_place(kind, request, folder):
    """An empty SQLite file, or an empty schema in PostgreSQL."""
    if kind == "sqlite":
        return str(folder / "archive.db")
    url, name = request.getfixturevalue("postgres").url, f"s{uuid.uuid4().hex}"
    with psycopg.connect(url) as connection:
        connection.execute(f"CREATE SCHEMA {name}")
    return f"{url}?options=-csearch_path%3D{name}"
