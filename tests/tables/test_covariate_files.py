"""Covariates in files of their own, beside the readings."""

import re

import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.tables import ReadOptions, read_table

LOAD = "time,load\n" + "".join(
    f"2024-10-27T0{h}:{m}Z,{h}\n" for h in range(4) for m in ("00", "30")
)
METERS = "time,meter,p,q\n" + "".join(
    f"2024-10-27T0{h}:00Z,{meter},1,2\n" for h in range(3) for meter in "ab"
)
WEATHER = "time,heat,wind\n2024-10-27T00:00Z,5,1\n2024-10-27T03:00Z,8,2\n"


@pytest.fixture
def beside(tmp_path, monkeypatch):
    """Read some readings with files of covariates, each a text or a text and its options."""
    monkeypatch.chdir(tmp_path)

    def read(*files, readings=LOAD, **options):
        (tmp_path / "load.csv").write_text(readings)
        names = []
        for number, each in enumerate(files):
            text, own = (each, "") if isinstance(each, str) else each
            (tmp_path / f"w{number}.csv").write_text(text)
            names.append(f"w{number}.csv{own}")
        options = options or {"known": ("heat",)}
        return read_table("load.csv", ReadOptions(covariates=tuple(names), **options))

    return read


def rows(table, *columns):
    found = table.covariates.astype({"series": object, "name": object})
    found = found.assign(**{c: found[c].dt.strftime("%H:%M") for c in ("time", "available_at")})
    return [tuple(row) for row in found.fillna("")[list(columns or ("time", "value"))].values]


def warned(table):
    return " ".join(text for label, text in table.notes if label == "warning")


def test_the_named_columns_are_read_at_their_own_times(beside):
    table = beside(WEATHER)
    assert rows(table, "series", "name", "time", "value") == [
        ("", "heat", "00:00", 5),
        ("", "heat", "03:00", 8),
    ]
    assert (table.names, table.step, warned(table)) == (["load"], "30min", "")


def test_all_columns_are_known_if_none_is_named(beside):
    table = beside(WEATHER, all_known=True)
    assert table.taken_as_known == ("heat", "wind")
    assert "'heat', 'wind' taken as known" in warned(table)


def test_times_may_be_uneven_or_only_one(beside):
    times = ["00:00", "00:07", "01:00", "02:00", "02:51", "05:00"]
    text = "time,heat\n" + "".join(f"2024-10-27T{time}Z,1\n" for time in times)
    assert rows(beside(text), "time") == [(time,) for time in times]
    assert rows(beside("time,heat\n2024-10-27T01:10Z,4\n")) == [("01:10", 4)]


def test_a_file_has_its_own_zone_through_a_clock_change(beside):
    text = "time,heat\n" + "".join(f"2024-10-27 0{h}:00,{n}\n" for n, h in enumerate([1, 2, 2, 3]))
    expected = [("23:00", 0), ("00:00", 1), ("01:00", 2), ("02:00", 3)]
    assert rows(beside((text, ",timezone=Europe/Paris"))) == expected
    assert rows(beside(text, known=("heat",), timezone="Europe/Paris")) == expected
    with pytest.raises(DataError, match=r"w0.csv: line 4.*timezone=.*w0.csv,OPTION=VALUE"):
        beside(text)


def test_the_grid_tells_which_pass_of_a_repeated_hour_a_coarse_value_has(beside):
    clocks = ["26 21:00", "27 00:00", "27 02:00", "27 05:00", "27 08:00"]
    text = "time,heat\n" + "".join(f"2024-10-{clock},1\n" for clock in clocks)
    times = [time for (time,) in rows(beside((text, ",timezone=Europe/Paris")), "time")]
    assert times == ["19:00", "22:00", "01:00", "04:00", "07:00"]


def test_a_file_has_its_own_way_of_writing(beside):
    text = "Day;Clock;heat\n01/11/2024;01:00;-99\n01/11/2024;02:00;1,500\n01/11/2024;03:00;2,500\n"
    own = ",time=Day,Clock,label=end,date-order=dmy,decimal=,,missing=-99"
    table = beside((text, own))
    assert rows(table) == [("01:00", 1.5), ("02:00", 2.5)]
    assert "2024-11-01 to 2024-11-01, where there is no reading" in warned(table)


@pytest.mark.parametrize(
    ("column", "own"), [("available_at", ""), ("Issue Time", ""), ("made", ",available_at=made")]
)
def test_each_run_keeps_its_issue_time(beside, column, own):
    text = f"{column},valid (UTC),heat\n" + "".join(
        f"2024-10-26 {run}:00,2024-10-27 0{hour}:00,{run}\n" for run in (12, 18) for hour in (0, 3)
    )
    table = beside((text, own), known=("heat",), timezone="Asia/Tokyo")
    assert rows(table, "time", "available_at", "value") == [
        (time, f"{run}:00", run) for time in ("00:00", "03:00") for run in (12, 18)
    ]


def test_a_row_is_for_its_series_or_with_none_for_all(beside):
    text = "timestamp,series,heat\n" + "".join(
        f"2024-10-27T00:00Z,{series},{n}\n" for n, series in enumerate(["", "a", "b/q", "other"])
    )
    table = beside(text, readings=METERS, known=("heat",), series_column="meter")
    assert set(rows(table, "series", "value")) == {("", 0), ("a/p", 1), ("a/q", 1), ("b/q", 2)}
    text = "time,meter,heat\n2024-10-27T00:00Z,a,1\n"
    table = beside(text, readings=METERS, known=("heat",), series_column="meter")
    assert "w0.csv: it has no values for the series 'b/p', 'b/q'" in warned(table)


def test_a_later_table_continues_a_column_and_counts_where_they_meet(beside):
    observed = "time,load,heat\n" + "".join(f"2024-10-27T0{h}:00Z,1,{h}\n" for h in range(3))
    table = beside("time,heat\n2024-10-27T02:00Z,7\n2024-10-27T05:00Z,8\n", readings=observed)
    assert rows(table) == [("00:00", 0), ("01:00", 1), ("02:00", 7), ("05:00", 8)]
    assert "w0.csv replaces 1 values of 'heat'" in warned(table)


def test_runs_in_several_files_stand_side_by_side(beside):
    runs = [f"time,issued_at,heat\n2024-10-27T03:00Z,2024-10-27T0{h}:00Z,{h}\n" for h in (2, 1, 2)]
    assert rows(beside(*runs), "available_at", "value") == [("01:00", 1), ("02:00", 2)]


def test_a_file_that_adds_nothing_is_reported(beside):
    table = beside(WEATHER, "time,sun\n2024-10-27T00:00Z,1\n")
    assert "w1.csv: none of its columns is among the covariates ('heat')" in warned(table)
    assert "w0.csv: it has no value of 'heat'" in warned(beside(re.sub(",[58],", ",,", WEATHER)))


def test_parquet_and_workbooks_are_read(beside, tmp_path):
    beside(WEATHER)
    frame = pd.read_csv("w0.csv")
    frame[["time", "heat"]].to_parquet("w.parquet")
    frame[["time", "wind"]].to_excel("w.xlsx", index=False)
    options = ReadOptions(known=("heat",), past=("wind",), covariates=("w.parquet", "w.xlsx"))
    assert read_table("load.csv", options).covariates["value"].tolist() == [5, 1, 8, 2]


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ([WEATHER], {"known": ("haet",)}, "--known 'haet': no such.*w0.csv has 'time', 'heat'"),
        ([WEATHER, WEATHER.replace(",5,", ",6,").replace(",8,", ",9,")], {}, "w0.csv and w1.csv"),
        ([WEATHER.replace("wind", "load")], {"all_known": True}, "'load' is a target too"),
        ([WEATHER.replace(",8,", ",hot,")], {}, "w0.csv: line 3, column 'heat': 'hot' is not"),
        ([(WEATHER, ",zone=UTC")], {}, "no option 'zone'; there are timezone"),
        ([(WEATHER, ",timezone=Mars")], {}, "w0.csv: timezone='Mars' is unknown"),
        ([(WEATHER, "x,timezone=UTC")], {}, "there is no file w0.csvx$"),
        (["time,series,heat\n2024-10-27T00:00Z,x,1\n"], {}, "series 'x' are not among.*'load'"),
        (
            [
                "time,made,heat\n"
                + "".join(f"2024-10-27T0{h}:00Z,2024-10-2{d},{d}\n" for d in (5, 6) for h in (0, 3))
            ],
            {},
            "if 'made' holds issue times",
        ),
    ],
)
def test_a_mistake_is_named(beside, files, options, message):
    with pytest.raises(DataError, match=message):
        beside(*files, **options)
