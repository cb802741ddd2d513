"""The table of limits, as operators and spreadsheets write it."""

import numpy as np
import pandas as pd
import pytest

from foreband.schemas.capacities import Capacities
from foreband.schemas.capacity_file import CapacityFile, read_capacities
from foreband.schemas.errors import SettingsError

NAN = np.nan
HEADER = "series,capacity,reverse_capacity,from,to\n"
DAYS = "2028-10-31T23:59", "2028-11-01", "2029-01-01", "2028-02-29", "2029-03-01"


def limits(table, series="a"):
    local = np.array([DAYS], "datetime64[ms]").astype(np.int64)
    return table.at([series], local)[0][:, 0]


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "c.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_capacities(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "a,630.5,400,,\na,700,,11-01,02-28\n",
        "\ufeffFeeder;Rating (kW);Export limit kW;Start;End;Note\r\n\r\n"
        "a;630,5;-400;;;x\r\na;700;;1.11.;28.2.\r\n;;;;;\r\n",
        "id\tmax\tmin\tfrom\tuntil\na\t700\t-400\tNov\tFeb\na\t630.5\t-400\t1-Mar\tOct 31".encode(
            "utf-16"
        ),
    ],
)
def test_a_season_wraps_the_new_year_in_any_dialect(read, content):
    expected = [[630.5, 700, 700, 700, 630.5], [-400] * 5]
    np.testing.assert_array_equal(limits(table := read(content)), expected)
    assert np.isnan(limits(table, "b")).all() and table.names == ["a"]


def test_a_frame_a_mapping_and_a_file_without_a_header_agree(read):
    frame = pd.DataFrame({"series": ["a", "b"], "capacity": [5, NAN], "reverse": [NAN, 2]})
    mapping = {"a": 5, "b": {"reverse_capacity": 2}}
    for table in map(Capacities.of, (frame, frame.set_index("series"), mapping)):
        np.testing.assert_array_equal(limits(table), limits(read("a,5\n")))
        np.testing.assert_array_equal(limits(table, "b"), [[NAN] * 5, [-2] * 5])
    with pytest.raises(SettingsError, match="row 2: 'a' already has a limit"):
        Capacities.of(frame.assign(series="a", capacity=1))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            HEADER + "a,1,,11-01,03-31\n\na,2,,03-31,10-31",
            "line 4: 'a' already .* 03-31, on line 2",
        ),
        (HEADER + "a,1\na,2", "line 3: .* the whole year, on line 2"),
        ("series,capacity,min,from,to\na,,50\na,40,,7,8", "line 3: .* 40, must be .* 50 on line 2"),
        (HEADER + "a,1,,11-01,", "line 2: a season needs both"),
        (HEADER + "a,1,,02-30,03-01", "line 2: '02-30' is not a day"),
        (HEADER + "a,1,,1/11,31/3", "line 2: '1/11' is not a day"),
        (HEADER + "a,630 kW", "line 2: capacity is '630 kW'"),
        (HEADER + "a,nan", "line 2: capacity is 'nan'"),
        (HEADER + ",5", "line 2: write the series' name"),
        ("series;capacity\na;1.250", "line 2: 1.250 can be read in two ways"),
        ("series,capacity\na,630,5", "line 2: it has more than the 2 cells"),
        ("series,capacity,reverse_capcity\n", "line 1: .* did you mean reverse_capacity"),
        ("series,colour\n", "line 1: it needs the column"),
        (b"series,capacity\n\xe9,1", "line 2: this is not UTF-8"),
        ("", "is empty"),
    ],
)
def test_an_error_names_the_line_and_the_cause(read, content, cause):
    with pytest.raises(SettingsError, match=cause):
        read(content)


def test_a_change_counts_once_it_has_settled_and_a_bad_one_keeps_the_limits(tmp_path):
    with pytest.raises(SettingsError, match="cannot read the capacities"):
        CapacityFile(path := tmp_path / "c.csv", table := Capacities())
    path.write_text("a,100")
    file = CapacityFile(path, table)
    for half_written in ("a,2", "a,25"):
        path.write_text(half_written)
        assert not file.look() and limits(table)[0, 0] == 100
    for content, fault in [("a,250", ""), ("a,1\na,2", "line 2"), (None, "No such"), ("a,250", "")]:
        path.write_text(content) if content else path.unlink()
        assert [file.look() for _ in range(3)] == [False, True, False]
        assert limits(table)[0, 0] == 250 and (fault in file.fault if fault else not file.fault)
