import sqlite3
from contextlib import closing

import psycopg
import pytest

from foreband.loading.database import parse_url, read_query
from foreband.schemas.errors import ForebandError
from foreband.tables import ReadOptions, from_frame

ROWS = ",".join(f"('a%', '2024-03-01 {h:02}:00:00+01:00', {h}.5)" for h in range(24))
TABLE = "create table meters (name text, at timestamptz, power numeric)"
FILL = f"insert into meters values {ROWS}, ('a%', '2024-03-02 00:00:00+01:00', null)"


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def url(request, tmp_path_factory, postgres):
    file = tmp_path_factory.mktemp("sql") / "meters.db"
    is_file = request.param == "sqlite"
    with closing(sqlite3.connect(file) if is_file else psycopg.connect(postgres.url)) as link:
        link.execute(TABLE)
        link.execute(FILL)
        link.commit()
    return f"sqlite:///{file}" if is_file else postgres.url


def test_a_query_gives_a_table_with_its_zone_and_decimals(url):
    frame = read_query(url, "select * from meters where name like 'a%' and name != ' :x';")
    readings = from_frame(frame, ReadOptions(series_column="name")).readings.dropna()
    assert readings["value"].tolist() == [hour + 0.5 for hour in range(24)]
    assert str(readings["time"][0]) == "2024-02-29 23:00:00+00:00"
    assert set(readings["series"]) == {"a%"}


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("select * from absent", "absent"),
        ("select * from meters where power < 0", "no rows"),
        ("delete from meters returning *", "the query failed"),
    ],
)
def test_a_bad_query_names_its_cause_and_changes_nothing(url, query, cause):
    with pytest.raises(ForebandError, match=cause):
        read_query(url, query)
    assert len(read_query(url, "select * from meters")) == 25


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("postgresql://foreband:hunter2@{}/postgres", "authentication failed"),
        ("postgres://foreband@{}/postgres?password=hunter2", "authentication failed"),
        ("hunter2", "write a URL"),
        ("nosuch://foreband:hunter2@{}/postgres", "no dialect"),
        ("sqlite:///absent.db", "no file"),
    ],
)
def test_a_bad_url_never_shows_the_password(postgres, form, cause):
    with pytest.raises(ForebandError, match=cause) as raised:
        read_query(form.format(postgres.address), "select 1")
    assert "hunter2" not in str(raised.value)


def test_an_unescaped_password_is_refused_before_any_connection():
    with pytest.raises(ForebandError, match="%40") as raised:
        parse_url("postgresql://foreband:a@hunter2@127.0.0.1/postgres")
    assert "hunter2" not in str(raised.value)
