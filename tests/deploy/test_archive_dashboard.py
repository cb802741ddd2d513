"""Each query of the archive's dashboard on PostgreSQL, as the users that Compose sets up."""

import json

import psycopg
import pytest

from foreband.schemas.messages import to_datetime
from tests.archive.records import AWKWARD, at, batch, forecast, label, schedule, store
from tests.deploy.tools import DEPLOY

BOARD = json.loads((DEPLOY / "grafana" / "dashboards" / "archive.json").read_text())
NAME = AWKWARD[3]


def test_every_query_gives_the_right_values(postgres):
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        connection.execute("CREATE DATABASE dashboard")
    url = postgres.url.removesuffix("postgres") + "dashboard"
    with psycopg.connect(url) as connection:
        # The test's server has an owner of this name already.
        script = (DEPLOY / "postgres" / "users.sql").read_text()
        connection.execute(script.replace("CREATE ROLE foreband LOGIN;", ""))
    readings = {-192: 20, -191: 20, -190: 20, -24: 10, -23: 12, -22: 999}
    chances = {"capacity": 5, "probability": [0.3, 0.8, 0.1]}
    excluded = {"series": NAME, "kind": "exclude", "from": label(-22), "status": "accepted"}
    everything = batch(
        [(NAME, *each) for each in readings.items()] + [("other", -24, 1)],
        forecasts=[forecast(NAME, hour, [11, 0]) for hour in (-25, -24, -23)],
        reconciled=[forecast(NAME, -24, [17, 0])],
        schedules=[
            schedule(NAME, -1, [0, 0], gate=9),
            schedule(NAME, -1, [8, 11]),
            *(schedule("other", day, [4, 6, 3], exceedance=chances) for day in (0, 1, 2)),
        ],
        events=[excluded],
    )
    store(url, everything)

    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("SET ROLE grafana")

        def ask(sql, series=None):
            """As Grafana fills in variables. Its `sqlstring` doubles quotes, and adds two."""
            quoted = "'" + str(series).replace("'", "''") + "'"
            known = {"series:sqlstring": quoted, "horizon:sqlstring": "'1'"}
            for name, value in (known | {"__from": at(-24), "__to": at(0)}).items():
                sql = sql.replace(f"${{{name}}}", str(value))
            assert "$" not in sql
            return connection.execute(sql).fetchall()

        names, horizons = (each["query"] for each in BOARD["templating"]["list"][1:])
        number = dict(ask(names))[NAME]
        assert ask(horizons, number) == [(1,), (2,)]
        found = {
            p["title"]: [ask(t["rawSql"], number) for t in p["targets"]] for p in BOARD["panels"]
        }
        with pytest.raises(psycopg.errors.InvalidTextRepresentation):
            ask(horizons, NAME)
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            ask("DELETE FROM foreband_readings")

    one, two, three = (to_datetime(at(hour)) for hour in (-24, -23, -22))
    read = [(one, 10), (two, 12), (three, 999)]
    assert found == {
        "Rolling forecast and readings": [
            read,
            [(one, 11, 7, 15), (two, 17, 13, 21), (three, 11, 7, 15)],
        ],
        "Schedule and readings": [read, [(one, 8, 4, 12), (two, 11, 7, 15)]],
        "Tomorrow's overloads": [
            [("other", "forward", "schedule", 0.8, to_datetime(at(25)), 6, 5, 2)]
        ],
        "Scorecard of rolling forecasts": [[(NAME, 2, 3, 3, 0.5, 0.9, 9, 6 / 18)]],
        "Scorecard of schedules": [[(NAME, 2, 1.5, -1.5, 1, 0.9, 9, 3 / 18)]],
    }
