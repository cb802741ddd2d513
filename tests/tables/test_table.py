import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.tables import ReadOptions, from_frame, records, write_tidy

LONG = """time,meter,load,heat
2024-10-27 02:00,010,1,5
2024-10-27 02:00,010,2,6
2024-10-27 02:00,007,3,
2024-10-27 02:00,007,4,8
"""
REVISED = """time,available_at,load,heat
2024-01-02 00:00,2024-01-01 18:00,10,2
2024-01-02 00:00,2024-01-01 06:00,,1
2024-01-02 01:00,2024-01-01 06:00,11,3
2024-01-02 01:00,2024-01-01 18:00,11,
"""


def test_a_long_table_keeps_its_names_and_each_series_its_own_repeated_hour(read):
    table = read(LONG, series_column="meter", past=("heat",), timezone="Europe/Paris")
    assert table.readings["series"].tolist() == ["007", "010", "007", "010"]
    assert table.readings["value"].tolist() == [3, 1, 4, 2]
    assert table.covariates["series"].tolist() == ["010", "010", "007"]
    assert table.covariates["available_at"].isna().all()


def test_several_targets_in_a_long_table_are_named_by_both(read):
    table = read(LONG, series_column="meter", timezone="Europe/Paris")
    assert set(table.readings["series"]) == {"007/heat", "007/load", "010/heat", "010/load"}


def test_an_overlooked_series_column_is_suggested(read):
    rows = [f"2024-01-0{day},{site},{n}" for day in (1, 2) for n, site in enumerate("ab")]
    with pytest.raises(DataError, match="--series-column 'site'"):
        read("\n".join(["time,site,load", *rows]))


def test_revisions_give_one_reading(read):
    table = read(REVISED, known=("heat",))
    assert table.readings["value"].tolist() == [10, 11]
    assert table.covariates["value"].tolist() == [1, 2, 3]
    assert table.covariates["available_at"].dt.hour.tolist() == [6, 18, 6]
    assert table.covariates["series"].tolist() == [None] * 3
    assert table.tidy()["heat"].tolist() == [2, 3]


def test_revisions_may_not_differ_in_the_target(read):
    with pytest.raises(DataError, match=r"line 5.*12 here and 11 there"):
        read(REVISED.replace("11,\n", "12,\n"), known=("heat",))


def test_columns_are_found_despite_case_and_keep_the_name_asked_for(read):
    assert set(read(REVISED, targets=("Load",)).readings["series"]) == {"Load"}
    with pytest.raises(DataError, match=r"--known 'wind': no such column.*'heat'"):
        read(REVISED, known=("wind",))


@pytest.mark.parametrize("in_index", [True, False])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_from_frame(in_index, zone):
    times = pd.date_range("2024-01-01", periods=3, freq="h", tz=zone)
    frame = pd.DataFrame({"load": [1, 2, 3], "holiday": [True, False, False]}, times)
    frame = frame if in_index else frame.reset_index()
    before = frame.copy()
    table = from_frame(frame, ReadOptions(known=("holiday",), timezone="Europe/Paris"))
    assert table.readings["time"][0] == pd.Timestamp("2023-12-31 23:00Z")
    assert table.readings["value"].tolist() == [1, 2, 3]
    assert table.covariates["value"].tolist() == [1, 0, 0]
    pd.testing.assert_frame_equal(frame, before)


def test_from_frame_takes_periods():
    frame = pd.DataFrame({"gold": [1.0, 2.0]}, pd.period_range("2024-01", periods=2, freq="M"))
    assert from_frame(frame, ReadOptions()).step == "1mo"


def test_write_tidy_keeps_formulas_as_text(read, tmp_path):
    write_tidy(read("t,=1+1,b\n2024-01-01,-1.5,\n2024-01-02,2,3\n"), tmp_path / "tidy.csv")
    assert (tmp_path / "tidy.csv").read_text().splitlines() == [
        "timestamp,'=1+1,b",
        "2024-01-01T00:00:00Z,-1.5,",
        "2024-01-02T00:00:00Z,2.0,3.0",
    ]


def test_tidy_covariates_are_named_by_their_series_and_times_keep_milliseconds(read, tmp_path):
    text = "t,site,load,heat\n2024-01-01 00:00:00,a,1,3\n2024-01-01 01:00:00.25,a,2,4\n"
    write_tidy(read(text, series_column="site", known=("heat",)), tmp_path / "tidy.csv")
    assert (tmp_path / "tidy.csv").read_text().splitlines() == [
        "timestamp,a,a/heat",
        "2024-01-01T00:00:00.000Z,1.0,3.0",
        "2024-01-01T01:00:00.250Z,2.0,4.0",
    ]


@pytest.mark.parametrize("name", ["timezone", "label", "date_order", "decimal", "encoding"])
def test_a_bad_option_names_its_flag(name):
    with pytest.raises(DataError, match="--" + name.replace("_", "-")):
        ReadOptions(**{name: "nonsense"})


def test_records_are_the_same_when_made_a_few_rows_at_once(read, monkeypatch):
    text = "time,load,heat,wind\n2024-01-01 00:00,1,2,3\n2024-01-01 01:00,,5,6\n"
    table = read(text, known=("heat", "wind"))
    monkeypatch.setattr(records, "_PART_ROWS", 1)
    assert [value for _, _, value in records.reading_records(table)] == [
        b'{"series":"load","time":"2024-01-01T00:00:00Z","value":1.0}',
        b'{"series":"load","time":"2024-01-01T01:00:00Z","value":null}',
    ]
    assert [value for _, _, value in records.covariate_records(table, ["g"])] == [
        b'{"group":"g","time":"2024-01-01T00:00:00Z","covariates":{"heat":2.0,"wind":3.0}}',
        b'{"group":"g","time":"2024-01-01T01:00:00Z","covariates":{"heat":5.0,"wind":6.0}}',
    ]
