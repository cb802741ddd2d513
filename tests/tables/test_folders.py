import gzip
from decimal import Decimal

import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.tables import ReadOptions, from_frame, read_table

TIMES = pd.date_range("2024-01-31 22:00", periods=4, freq="h", tz="UTC")
FLEET = pd.DataFrame(
    {"time": TIMES.append(TIMES), "meter": ["007"] * 4 + ["a/b"] * 4, "load": range(8)}
)
HEAD = "time,load\n"
EARLY = HEAD + "2024-01-13 00:00,1\n2024-01-13 01:00,2\n"
LATE = HEAD + "2024-01-13 02:00,3\n2024-01-13 03:00,4\n"


@pytest.fixture
def read_files(tmp_path):
    def read_files(files, **options):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path, ReadOptions(**options))

    return read_files


def assert_is_the_fleet(table):
    expected = from_frame(FLEET, ReadOptions(series_column="meter"))
    pd.testing.assert_frame_equal(table.readings, expected.readings)


def test_files_are_one_table_whatever_their_format_and_order_of_columns(read_files):
    files = {
        "a.csv": FLEET[:2].to_csv(index=False),
        "b.csv.gz": gzip.compress(FLEET[2:4].to_csv(index=False, sep=";").encode()),
        "c/d.parquet": FLEET[4:6].astype({"load": float}).to_parquet(),
        "c/e.parquet": FLEET[6:]
        .assign(load=[Decimal("6.0"), Decimal(7)])
        .iloc[:, ::-1]
        .to_parquet(),
    }
    table = read_files(files, series_column="meter")
    assert_is_the_fleet(table)
    assert dict(table.notes)["delimiter"] == "comma (in 'a.csv'); semicolon (in 'b.csv.gz')"


def test_partitions_are_columns_but_no_targets(tmp_path):
    frame = FLEET.assign(bucket=FLEET["time"].dt.month)
    frame.to_parquet(tmp_path, partition_cols=["meter", "bucket"])
    assert_is_the_fleet(read_table(tmp_path, ReadOptions(series_column="meter")))


def test_a_partition_may_hold_the_date(read_files):
    frame = pd.DataFrame({"clock": ["00:00", "12:00"], "load": [1, 2]}).to_parquet()
    table = read_files({f"date=2024-01-{day}/0.parquet": frame for day in (13, 14)})
    assert table.readings["time"].dt.strftime("%d %H").tolist() == [
        "13 00",
        "13 12",
        "14 00",
        "14 12",
    ]


@pytest.mark.parametrize(
    ("column", "names"), [("file", ["n.1.csv", "s.csv.gz"]), ("folder", ["n.1/x.csv", "s/x.csv"])]
)
def test_files_or_folders_may_name_the_series(read_files, column, names):
    files = dict(zip(names, [EARLY, EARLY.replace(",2", ",5")], strict=True))
    with pytest.raises(DataError, match=f"give --series-column '{column}'"):
        read_files(files)
    tidy = read_files(files, series_column=column).tidy()
    assert tidy.iloc[:, 1:].to_dict("list") == {"n.1": [1, 2], "s": [1, 5]}


def test_a_file_with_no_values_is_a_series_with_none(read_files):
    dead = EARLY.replace(",1", ",").replace(",2\n", ",\n")
    for name in ("0.csv", "z.csv"):
        table = read_files({"m.csv": EARLY, name: dead}, series_column="file")
        assert table.tidy()[name[0]].isna().all()


def test_what_holds_no_rows_is_passed_over_and_listed(read_files):
    files = {"1.csv": EARLY, "2.csv": HEAD, "3.csv": "", "4.parquet": FLEET[:0].to_parquet()}
    table = read_files(files | {"_SUCCESS": "", ".1.csv.crc": "x", "_temporary/5.csv": LATE})
    assert table.readings["value"].tolist() == [1, 2]
    assert dict(table.notes)["empty files"] == "'2.csv', '3.csv', '4.parquet'"
    assert dict(table.notes)["passed over"] == "'.1.csv.crc', '_SUCCESS', '_temporary'"


def test_rows_that_repeat_are_merged_and_skipped_lines_name_their_file(read_files):
    table = read_files({"a.csv": EARLY, "b.csv": EARLY + LATE})
    assert table.readings["value"].tolist() == [1, 2, 3, 4]
    assert dict(table.notes)["duplicates"].startswith("2 rows")
    assert dict(table.notes)["skipped lines"] == "4 (in 'b.csv')"


def test_numbered_files_follow_in_order_through_a_repeated_hour(read_files):
    files = {f"part-{n}.csv": f"{HEAD}2024-10-27 02:00,{n}\n" for n in (10, 9)}
    assert read_files(files, timezone="Europe/Paris").readings["value"].tolist() == [9, 10]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"b.csv": LATE.replace(",4", ",4x")}, "^b.csv, line 3, column 'load': '4x' is not a"),
        ({"b.csv": LATE.replace(",4", ",4,5")}, "^b.csv: line 3 has 3 cells"),
        ({"b.csv": LATE.replace("load", "heat")}, "^b.csv has 'heat' and lacks 'load', unlike a"),
        (
            {"b.csv": EARLY.replace(",2\n", ",7\n")},
            "^b.csv, line 3.*also the time of a.csv, line 3",
        ),
        ({"b.csv": "oops,5\n"}, "^b.csv: found no rows"),
        ({"b.parquet": b"PAR1 cut short"}, "cannot read .*b.parquet"),
        ({"notes.txt": "These files\ncame by mail"}, "^notes.txt: found no rows"),
        ({"site=1/b.csv": LATE}, "^site=1/b.csv is partitioned by 'site', but a.csv by nothing"),
        ({"_delta_log/0.json": "{}"}, "Delta table"),
        ({"a.csv": HEAD}, "holds no file with rows"),
    ],
)
def test_a_fault_names_its_file(read_files, files, message):
    with pytest.raises(DataError, match=message):
        read_files({"a.csv": EARLY} | files)


def test_a_link_to_a_folder_above_is_refused(read_files, tmp_path):
    (tmp_path / "again").symlink_to(tmp_path)
    with pytest.raises(DataError, match="again links back"):
        read_files({"a.csv": EARLY})
