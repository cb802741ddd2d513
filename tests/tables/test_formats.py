import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, time

import openpyxl
import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.tables import ReadOptions, read_table

HEAD = "time,load,price\n"
ROWS = "2024-01-13 00:00,1200.5,-3\n2024-01-13 01:00,,4\n2024-01-13 02:00,900,5\n"
CLEAN = HEAD + ROWS
EXPECTED = pd.DataFrame(
    {
        "timestamp": pd.date_range("2024-01-13", periods=3, freq="h", tz="UTC", unit="ns"),
        "load": [1200.5, None, 900],
        "price": [-3.0, 4, 5],
    }
)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SHEET = [
    ["Report of", datetime(2024, 2, 1)],
    [],
    ["Date", "Time", "load", "price"],
    [datetime(2024, 1, 13), time(0), 1200.5, -3],
    [datetime(2024, 1, 13), time(0, 59, 59, 997000), None, "4"],
    [datetime(2024, 1, 13), time(2), 900, 5],
    ["Total", None, 2100.5, 6],
]
SAME_TABLE = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": EXPECTED.to_parquet(),
    "xlsx": workbook(about=[["Our data"]], data=SHEET),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": ("Données\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "decimal comma": CLEAN.replace(",", ";").replace("1200.5", "1.200,5"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands spaces": CLEAN.replace("1200.5", "1\u202f200.5"),
    "multiples": CLEAN.replace("1200.5", "1.2005K"),
    "units in cells": CLEAN.replace("1200.5", "1200.5 MW").replace("900", "900 MW"),
    "brackets": CLEAN.replace(",-3", ",(3)"),
    "typeset minus": CLEAN.replace(",-3", ",\u22123"),
    "FRED marker": CLEAN.replace(",,", ",.,"),
    "ENTSO-E marker": CLEAN.replace(",,", ",n/e,"),
    "titles": "Report\n2024-02-01\nFrom,2024-01-13\nSite,7\n\n" + CLEAN,
    "footers": CLEAN + "\nTotal,2100.5,6\n1) Provisional, see notes\n",
    "units row": HEAD + ",MW,EUR/MWh\n" + ROWS,
    "group row": ",Region A,\n" + CLEAN,
    "ticker rows": "Price,load,price\nTicker,X,X\nDate,,\n" + ROWS,
    "joined files": CLEAN + "# again\n" + CLEAN,
    "newest first": HEAD + "".join(reversed(ROWS.splitlines(keepends=True))),
    "trailing delimiter": HEAD + ROWS.replace("\n", ",\n"),
    "row numbers": EXPECTED.to_csv(),
    "time last": EXPECTED[["load", "price", "timestamp"]].to_csv(index=False),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form):
    pd.testing.assert_frame_equal(read(SAME_TABLE[form]).tidy(), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows with a time"),
        (HEAD, "no rows with a time"),
        (CLEAN.replace("900", "9OO"), "line 4, column 'load': '9OO' is not a number.*--missing"),
        (CLEAN.replace("900", "inf"), "line 4.*'inf'"),
        (CLEAN.replace("900", "1e999"), "line 4.*not finite"),
        (CLEAN.replace("900", "900 est"), "line 4.*'900 est'"),
        (CLEAN.replace("900", '"9,5"'), "line 4.*--decimal"),
        (CLEAN.replace("900", "900,5"), "line 4 has 4 cells"),
        (CLEAN.replace("1200.5", '"1200.5'), "line 2 opens a quote"),
        (CLEAN.replace("1200.5", "1 GW").replace("900", "900 MW"), "column 'load'"),
        (CLEAN.replace("2024-01-13 00:00", "oops"), "line 2.*'oops' is not a date"),
        (CLEAN.replace("2024-01-13 01:00", ""), "line 3.*not a date"),
        (CLEAN.replace("2024-01-13 02:00", "oops"), "line 4.*not a date"),
        (CLEAN.replace("01-13 02", "02-30 02"), "line 4.*not a date"),
        (CLEAN.replace("02:00", "25:00"), "line 4.*no clock time"),
        (CLEAN.replace("02:00", "00:00"), "line 4.*also the time of line 2"),
        (CLEAN.replace("load", "нагрузка").encode("cp1251"), "--encoding"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot read"),
        (b"PAR1 cut short", "cannot read"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (zipped(a=CLEAN, b=CLEAN), "unpack"),
        (workbook(a=SHEET, b=SHEET), "--sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv", ReadOptions())


def test_a_mark_that_could_be_either_needs_the_flag(read):
    text = "time;load\n2024-01-01;1.234\n2024-01-02;987\n"
    with pytest.raises(DataError, match=r"line 2.*'1\.234'.*--decimal"):
        read(text)
    assert read(text, decimal=",").readings["value"].tolist() == [1234, 987]
    assert read(text, decimal=".").readings["value"].tolist() == [1.234, 987]


def test_flags_settle_encoding_sheet_and_markers(read):
    russian = read(CLEAN.replace("load", "нагрузка").encode("cp1251"), encoding="cp1251")
    assert "нагрузка" in russian.tidy()
    assert len(read(workbook(a=SHEET, b=SHEET[:5]), sheet="b").tidy()) == 2
    marked = read(CLEAN.replace(",,", ",-999.0,"), missing=("-999",))
    pd.testing.assert_frame_equal(marked.tidy(), EXPECTED)


def test_two_header_rows_are_joined_where_one_is_not_enough(read):
    table = read(",North,,South,\ntime,load,wind,load,wind\n2024-01-01,1,2,3,4\n", step="1d")
    assert table.readings.set_index("series")["value"].to_dict() == {
        "North load": 1,
        "North wind": 2,
        "South load": 3,
        "South wind": 4,
    }


def test_a_bad_cell_in_an_unused_column_does_no_harm(read):
    assert len(read(CLEAN.replace("900", "9OO"), targets=("price",)).readings) == 3
