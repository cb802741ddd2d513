"""A table of events is read from every format, and a wrong one is refused with its line."""

from datetime import UTC, datetime

import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.schemas.events import Events
from foreband.tables.events import read_events

ROWS = [
    {"series": 7, "kind": "outage", "from": "2026-03-03 08:00", "to": "2026-03-04", "value": 1.5},
    {"series": "b", "kind": "rename", "other": "c", "note": "new meter, same place"},
]


def read(tmp_path, text, zone="UTC"):
    (file := tmp_path / "events.csv").write_text(text)
    return read_events(file, zone)


@pytest.mark.parametrize("form", ["csv", "csv.gz", "german", "xlsx", "parquet", "frame", "dicts"])
def test_every_form_gives_the_same_events(form, tmp_path):
    frame, source = pd.DataFrame(ROWS).astype({"series": str}), tmp_path / f"events.{form}"
    dated = frame.assign(**{name: pd.to_datetime(frame[name]) for name in ("from", "to")})
    if form == "german":
        dated.to_csv(source, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", index=False)
    elif "csv" in form:
        frame.to_csv(source, index=False)
    elif form in ("xlsx", "parquet"):
        (dated.to_excel if form == "xlsx" else dated.to_parquet)(source, index=False)
    else:
        source = dated if form == "frame" else ROWS
    limit, rename = read_events(source, "Europe/Paris")
    assert (limit.series, limit.value) == ("7", 1.5)
    assert limit.start == datetime(2026, 3, 3, 7, tzinfo=UTC)
    assert limit.end == datetime(2026, 3, 3, 23, tzinfo=UTC)
    assert (rename.other, rename.start, rename.note) == ("c", None, "new meter, same place")


def test_other_spellings_are_understood_and_doubts_are_named(tmp_path, caplog):
    limit, rename, transfer = sorted(
        read(
            tmp_path,
            "Planned work\n\nSeries|KIND|Start|End|Max|New name|carries|crew\n"
            "a|Curtailment|13/04/2026|14/04/2026|5|||x\n"
            "b|rename|02/04/2026|||c\n"
            "d|transfer|01/04/2026 10:00|02/04/2026 24:00|||e|\n",
        ),
        key=lambda event: event.series,
    )
    assert (limit.kind, limit.value, rename.other, transfer.other) == ("outage", 5, "c", "e")
    assert (rename.start.month, transfer.end.day) == (4, 3)
    assert "'crew' are left out" in caplog.text
    assert "line 4: the period ends as 14/04/2026 begins" in caplog.text


def test_a_period_covers_both_passes_of_a_repeated_hour(tmp_path):
    row = "exclude,2026-10-25 02:00,2026-10-25 02:30\n"
    events = read(tmp_path, f"series,kind,from,to\na,{row}b,{row}", "Europe/Paris")
    assert [(each.start.hour, each.end.hour) for each in events] == [(0, 1), (0, 1)]


def test_the_order_of_the_rows_has_no_effect(tmp_path):
    rows = "a,retire,,\na,outage,2026-03-01,2026-03-02\na,outage,2026-03-01,\n"
    outage, retire = Events(read(tmp_path, f"series,kind,from,to\n{rows}"))
    assert (outage.end.day, retire.kind) == (2, "retire")
    assert read(tmp_path, "series,kind\n") == read_events([]) == []


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,outage,2026-03-05,2026-03-04", "reversed"),
        ("a,outgae,2026-03-05", "no kind 'outgae'"),
        ("a,,2026-03-05", "no kind ''"),
        ("a,withdraw", "no kind"),
        (",retire", "series"),
        ("a,outage,soon", "'soon'"),
        ("a,curtailment,2026-03-05", "needs a value"),
        ("a,outage,2026-03-05,,n/a", "'n/a'"),
        ("a,outage,2026-03-05,,lots", "'lots'"),
        ("a,outage,2026-03-05,,1,5,", "other"),
        ("a,retire,,,,,one,two", "more cells"),
        ("x,transfer,2026-03-01 12:00,,,y", r"clashes with the outage .*events.csv, line 2\)"),
    ],
)
def test_a_wrong_event_is_refused_with_its_line(row, cause, tmp_path):
    with pytest.raises(DataError, match=f"events.csv, line 3.*{cause}"):
        read(tmp_path, f"series,kind,from,to,value,other,note\nx,outage,2026-03-01\n{row}\n")


def test_what_is_no_table_of_events_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"events\.csv.*series and kind"):
        read(tmp_path, "time,load\n2026-03-01,5\n")
    with pytest.raises(DataError, match=r"two ways; write it like 2026-03-01$"):
        read(tmp_path, "series,kind,from\na,retire,03/04/2026\n")
    with pytest.raises(DataError, match="cannot read"):
        read_events(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="list of dicts"):
        read_events(ROWS[0])
