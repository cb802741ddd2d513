"""The reader questions its own result, and its advice leads to the right reading."""

import json
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pandas as pd
import pyarrow as pa
import pytest

from foreband.schemas.errors import DataError
from tests.tables.test_layouts import ROWS, csv, sums, warning
from tests.tables.test_times import assert_unbroken, hours, numbered

CLOCKS = [f"{n}:00" for n in range(1, 25)]
DAYS = ("2024-01-01", "2024-01-02", "2024-01-03")


def wide(header, labels):
    rows = ([label, *range(24 * n, 24 * n + 24)] for n, label in enumerate(labels))
    return csv([header, *CLOCKS], *rows)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("year,Date", ["2024,30JUN2024", "2025,01JUL2024"]),
        ("Month,Date", ["2024-06,2024-06-30", "2024-07,2024-07-01"]),
        ("Date,Peak time", ["2024-06-30,17:30", "2024-07-01,18:00"]),
    ],
)
def test_hour_columns_beside_other_columns_of_times(read, header, labels):
    assert_unbroken(read(wide(header, labels)), "2024-06-30", 48)


def test_hour_columns_beside_times_of_day_need_a_choice(read):
    text = wide("Date", ["2024-01-01 06:00", "2024-01-01 12:00"])
    with pytest.raises(DataError, match=r"named like times of day.*--target"):
        read(text)
    assert sums(read(text, targets=("1:00",))) == {"1:00": 24}


def test_hours_in_two_notations(read):
    first = hours(DAYS[0], range(1, 25))
    text = numbered("Date,Hour", first + hours(DAYS[1], range(100, 2500, 100)))
    assert_unbroken(read(text), DAYS[0], 48)
    with pytest.raises(DataError, match="other rows have HHMM; split"):
        read(numbered("Date,Hour", first + hours(DAYS[1], [15, 30, 45, 100, 115])))


def test_hours_written_as_minutes_are_refused(read):
    labels = [f"{day} 00:{n:02}" for day in DAYS for n in range(24)]
    with pytest.raises(DataError, match=r"first hour of its day.*--step 1min"):
        read(numbered("t", labels))
    assert len(read(numbered("t", labels), step="1min").readings) == 72


def test_a_nearly_empty_grid_names_its_longest_gap(read):
    text = numbered("t", [*DAYS, "2042-01-04"])
    assert "'2042-01-04' ends the longest gap" in warning(read(text))
    assert not warning(read(text, step="1d"))


@pytest.mark.parametrize(
    ("day", "numbers", "start"),
    [("2025-03-30", [1], "2025-03-29 23:00"), ("2025-10-26", [1, 2, "2A"], "2025-10-25 22:00")],
)
def test_hours_numbered_by_the_new_clock(read, day, numbers, start):
    labels = hours(day, [*numbers, *range(3, 25)])
    table = read(numbered("Date,Hour", labels), timezone="Europe/Prague")
    assert_unbroken(table, start, len(labels))


def test_a_marker_in_a_skipped_hour(read):
    text = "t,value\n" + csv(*zip(hours("2024-03-31", CLOCKS, "{} {}"), [0, "{}", 1], strict=False))
    table = read(text.replace(",0", ",5").format("0E-8"), timezone="Europe/Paris")
    assert table.readings["value"].tolist() == [5, 1]
    assert "zeros in a skipped hour" in warning(table)
    with pytest.raises(DataError, match=r"give --missing '-77\.0'"):
        read(text.format("-77.0"), timezone="Europe/Paris")
    table = read(text.format("-77.0"), timezone="Europe/Paris", missing=("-77.0",))
    assert_unbroken(table, "2024-03-31", 2)


def test_ends_are_advised_where_they_fit(read):
    text = numbered("t", hours("2024-03-31", ["01:00", "02:00", "04:00", "05:00"], "{} {}"))
    with pytest.raises(DataError, match=r"give --label end, [^-]*$"):
        read(text, timezone="Europe/Paris")
    assert_unbroken(read(text, timezone="Europe/Paris", label="end"), "2024-03-30 23:00", 4)


@pytest.mark.parametrize("halves", [(" a.m.", " p.m."), ("am", "pm"), (" a. m.", " p. m.")])
@pytest.mark.parametrize(("header", "form"), [("t", "1/13/2024 {}"), ("Date,Time", "1/13/2024,{}")])
def test_hours_with_no_minutes(read, header, form, halves):
    labels = [form.format(f"{n % 12 or 12}{halves[n // 12]}") for n in range(24)]
    assert_unbroken(read(numbered(header, labels)), "2024-01-13", 24)


def test_an_overlooked_column_of_periods_is_suggested(read):
    text = numbered("Day,Slot", [label for day in DAYS for label in hours(day, range(1, 49))])
    with pytest.raises(DataError, match="give --time 'Day,Slot'"):
        read(text)
    assert_unbroken(read(text, time="Day,Slot"), DAYS[0], 144, "30min")


@pytest.mark.parametrize("types", ["Date,Number,$", "datetime,float64,float64"])
def test_types_under_names(read, types):
    assert sums(read(f"Day,wind,sun\n{types}\n{ROWS}")) == {"wind": 3, "sun": 7}


def test_a_name_that_repeats_above_units_is_numbered(read):
    header = ",A,A,A\n,wind,sun,sun\n,Analog,Analog,Analog\nYYYY-MM-DD hh:mm,,[W],[W]\n"
    table = read(header + ROWS.replace("\n", ",5\n"))
    assert sums(table) == {"wind": 3, "sun (1)": 7, "sun (2)": 10}


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "ciepło"), ("cp1250", "Spotřeba"), ("cp1254", "Miktarı")],  # noqa: RUF001
)
def test_a_doubtful_code_page_is_named(read, encoding, name):
    content = f"time,{name}\n2024-01-01,1\n2024-01-02,2\n".encode(encoding)
    assert encoding in warning(read(content))
    assert read(content, encoding=encoding).names == [name]


@pytest.mark.parametrize("form", ["{} Oct", "Oct-{}", "{} okt", "{}/10", "{} Oct 12:00"])
def test_a_missing_year_is_named(read, form):
    with pytest.raises(DataError, match="the year is missing"):
        read(numbered("date", map(form.format, (15, 16, 17))))


def test_numbers_beside_one_month_may_be_years(read):
    table = read(numbered("date", ["Jan-15", "Jan-16", "Jan-17"]), date_order="ymd")
    assert table.readings["time"].dt.year.tolist() == [2015, 2016, 2017]


@pytest.mark.parametrize("other", ["North\xa0Site", "north site", "North  Site"])
def test_series_that_look_alike_are_named(read, other):
    text = numbered("site,t", [f"North Site,{DAYS[0]}", f"North Site,{DAYS[1]}", f"@,{DAYS[2]}"])
    table = read(text.replace("@", other), series_column="site")
    assert f"'North Site', {other!r} look alike" in warning(table)
    assert not warning(read(text.replace("@", "North Site 2"), series_column="site"))


@pytest.mark.parametrize("of_day", [range(24), [f"{n:02}:00" for n in range(24)]])
def test_offsets_of_dates_beside_hours_need_the_zone(read, of_day):
    text = numbered("Date,Hour", hours("2024-07-01T00:00+02:00", of_day))
    assert "offsets are not used; give --timezone" in warning(read(text))
    table = read(text, timezone="Europe/Berlin")
    assert_unbroken(table, "2024-06-30 22:00", 24)
    assert not warning(table)
    assert not warning(read(text.replace("+02:00", "+00:00")))


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs the sqlite3 program")
def test_the_command_that_is_advised_for_sqlite_exports_a_table(read, tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        frame = pd.DataFrame({"t": pd.to_datetime(DAYS), "load": range(3)})
        frame.to_sql("readings", database, index=False)
    with pytest.raises(DataError, match="SQLite database") as refusal:
        read((tmp_path / "a.db").read_bytes())
    command = re.search(r'sqlite3 [^"]*"[^"]*" > table\.csv$', str(refusal.value))[0]
    command = command.replace("FILE", "a.db").replace("TABLE", "readings")
    subprocess.run(command, shell=True, check=True, cwd=tmp_path)
    assert_unbroken(read((tmp_path / "table.csv").read_bytes()), DAYS[0], 3, "1d")


def test_a_file_packed_with_zstd_is_read_once_unpacked(read):
    text = numbered("t", DAYS).encode()
    packed = pa.compress(text, "zstd", asbytes=True)
    with pytest.raises(DataError, match=r"packed with zstd.*; unpack it"):
        read(packed)
    assert_unbroken(read(pa.decompress(packed, len(text), "zstd", True)), DAYS[0], 3, "1d")


NESTED = {"values": [{"t": day, "load": 1} for day in DAYS]}
POINTS = "".join(f"<Point>\n{day},1\n</Point>\n" for day in DAYS)
OTHER_FORMATS = {
    "DuckDB": (b"\x9d\n1,\xf3\0\x07\xc2DUCK@" + bytes(99), "a database; export .* CSV"),
    "newer DuckDB": (b"\x9d1,\xf3\0\x07\xc2\x11DUCK\xe7\x03" + bytes(99), "a database"),
    "HDF5": (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*; save it as Parquet or CSV"),
    "PDF": (b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n1 0 obj\n", "PDF.*; save its table as CSV"),
    "XML": (f'\ufeff<?xml version="1.0"?>\n<a>{POINTS}</a>', "XML.*; save its table as CSV"),
    "XML with no declaration": (f'<a\n xmlns="urn:a">{POINTS}</a>', "XML"),
    "JSON": (json.dumps(NESTED), "JSON, which is not read"),
    "indented JSON": (json.dumps(NESTED, indent=2), "JSON, which is not read"),
}


@pytest.mark.parametrize("form", OTHER_FORMATS)
def test_other_formats_are_named(read, form):
    content, message = OTHER_FORMATS[form]
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["<DATE>", "[time]", "Date of DUCK", "CDF date"])
def test_a_header_is_not_taken_for_another_format(read, name):
    assert_unbroken(read(numbered(name, DAYS)), DAYS[0], 3, "1d")
