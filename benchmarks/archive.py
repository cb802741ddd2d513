"""The figures in docs/archive.md: `python -m benchmarks.archive [SERIES] [STEPS]`.

One worker forecasts a burst of readings, and an archiver on each database then stores all of it.
The worker runs the fallback alone, which is its fastest. Then a month of one series is read from a
small archive and from one of ten times the size, in turns.
"""

import json
import sys
import tempfile
import time
import zlib
from contextlib import closing
from pathlib import Path
from statistics import median

import psycopg
from sqlalchemy import func, select

from benchmarks.load import cpu_seconds, publish
from foreband.archive import Archive, tables
from foreband.archive.database import Database, put
from foreband.local import Kafka, Postgres
from foreband.schemas.step import HOUR
from tests.system.harness import Deployment, readings, until
from tests.system.test_archive import archiver

MONTH, SMALL = 30 * 24, 40


def rate(count, pids, work):
    """Readings for each second, and for each CPU second of the processes."""
    began, used = time.monotonic(), sum(map(cpu_seconds, pids))
    work()
    seconds, cpu = time.monotonic() - began, sum(map(cpu_seconds, pids)) - used
    return {"a second": round(count / seconds), "a CPU second": round(count / cpu)}


def worker_rate(service, names, steps):
    def forecast(records):
        publish(service, "readings", records)
        service.settle()

    records = [(zlib.crc32(k) % 4, k, value) for _, k, value in readings(names, range(steps + 1))]
    worker = service.worker().ready()
    forecast(records[: len(names)])  # creating series is slower, so it is not timed
    found = rate(len(names) * steps, [worker.process.pid], lambda: forecast(records[len(names) :]))
    worker.kill()
    return found


def archiver_rate(service, place, count, pids):
    process = archiver(service, place)
    until(lambda: process.logged("archiving"))
    found = rate(count, [process.process.pid, *pids], process.ready)
    with Archive(place) as archive:
        for table, each in (tables.readings, 1), (tables.forecast_steps, 2):
            assert archive.rows(select(func.count()).select_from(table)) == [(each * count,)]
    process.kill()
    return found


def fill(place, size):
    """A reading and a forecast for each series and hour, in the order in which they would come."""
    quantiles = 1.0, 0.9, 0.0, 2.0, "[[0.5,0.5,1.5],[0.9,0.0,2.0]]"
    with closing(Database(place, to_write=True)) as database, database.transaction() as connection:
        tables.prepare(connection, "foreband")
        put(connection, tables.series, [(n, f"s{n}", "default", "UTC", 0) for n in range(size)])
        for day in range(0, MONTH * HOUR, 24 * HOUR):
            keys = [(n, day + hour * HOUR) for hour in range(24) for n in range(size)]
            put(connection, tables.readings, [(*key, 1.0, 0, 0) for key in keys])
            put(connection, tables.forecast_steps, [(*k, 1, False, 0, 0, *quantiles) for k in keys])
        connection.exec_driver_sql("ANALYZE")


def month(small, large):
    fill(small, SMALL)
    fill(large, 10 * SMALL)
    with Archive(small) as one, Archive(large) as other:
        spent = {one: [], other: []}
        for number in range(SMALL):
            for archive, times in spent.items():
                period, began = ([f"s{number}"], 0, MONTH * HOUR), time.perf_counter()
                found = archive.readings(*period), archive.published("forecasts", *period)
                times.append(1000 * (time.perf_counter() - began))
                assert list(map(len, found)) == [MONTH, MONTH]
    first, second = map(median, spent.values())
    return {
        "small ms": round(first, 1),
        "large ms": round(second, 1),
        "ratio": round(second / first, 2),
    }


def main(size=5000, steps=8):
    names = [f"series-{n}" for n in range(size)]
    with tempfile.TemporaryDirectory() as scratch, Postgres() as postgres:
        folder = Path(scratch)

        def place(kind, name):
            if kind == "SQLite":
                return str(folder / f"{name}.db")
            with psycopg.connect(postgres.url, autocommit=True) as connection:
                connection.execute(f"CREATE DATABASE {name}")
            return postgres.url.removesuffix("postgres") + name

        said = {"horizon": 24, "model": "fallback", "kafka": {}}
        with Kafka(folder / "kafka") as broker, Deployment(broker, folder, **said) as service:
            print("worker", json.dumps(worker := worker_rate(service, names, steps)), flush=True)
            for kind, pids in ("SQLite", []), ("PostgreSQL", [postgres.pid]):
                found = archiver_rate(service, place(kind, "rate"), size * (steps + 1), pids)
                ratios = {f"over the worker's, {k}": round(found[k] / worker[k], 2) for k in found}
                print(kind, json.dumps(found | ratios), flush=True)
            service.workers.clear()
        for kind in "SQLite", "PostgreSQL":
            found = month(place(kind, "small"), place(kind, "large"))
            print(kind, "month", json.dumps(found), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
