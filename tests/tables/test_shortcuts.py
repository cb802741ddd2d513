"""The reader's shortcuts change nothing: not a table, not a note and not an error."""

import csv
import io
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from foreband.schemas.errors import DataError
from foreband.tables import ReadOptions, numbers, read_table
from foreband.tables.base import cells
from foreband.tables.base.keys import count_repeats, ranks
from foreband.tables.formats import splitting
from foreband.tables.time import stamps
from foreband.tables.time.zones import candidate_instants, to_wall

NOTHING = "^a^"
"""A pattern that no text matches."""
CAREFUL = [
    (splitting, "_split_plain", lambda *_: None),
    (numbers, "_BARE", NOTHING),
    (stamps, "_ISO", NOTHING),
    (cells.Distinct, "of", lambda column: cells.Distinct(column, np.arange(len(column)))),
]
# A few rows are treated as millions would be.
AS_IF_LARGE = [
    (splitting, "_BLOCK_BYTES", 200),
    (splitting, "_SMALL_BLOCK_BYTES", 40),
    (cells, "_LONG_COLUMN", 6),
]
FORMS = ["%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%b %d %Y %H:%M", "%Y%m%d%H"]
NUMBERS = [
    ["1", "20", "-3", "0"],
    ["1.5", "0.25", "-7e2", "12", ""],
    ["1.234", "987", "NA"],
    ["1,5", "1.200,5", "7"],
    ["5 MW", "6.5 MW", "7"],
]
ODD_CELLS = [
    "",
    " ",
    "x",
    "n/e",
    "-999",
    " 4",
    "4 ",
    "1e999",
    "1,234",
    "(3)",
    "\u22122",
    '"',
    "a\nb",
]
ODD_LINES = ["", "  ", "# note", "Total,1,2", "----", ",,", "Source: us", "\ufeff", "7", "\0"]


def under(changes, work):
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        try:
            return work()
        except DataError as error:
            return str(error)


@st.composite
def files(draw):
    """A long or wide table around a clock change, perhaps with some damage, and its options."""
    pick = lambda choices: draw(st.sampled_from(choices))  # noqa: E731
    start = pick(["2024-10-26 22:00", "2024-03-30 22:00", "2024-01-13"])
    times = pd.date_range(start, periods=draw(st.integers(2, 9)), freq=pick("hhD"), tz="UTC")
    written = times.tz_convert(pick(["Europe/Paris", "UTC"])).strftime(pick(FORMS))
    meters, load, heat = pick([[], ["7", "b", "007"]]), pick(NUMBERS), pick(NUMBERS[:2])
    rows = [
        [time, *meter, pick(load), pick(heat)]
        for meter in [[name] for name in meters] or [[]]
        for time in written
    ]
    rows = pick([rows, rows[::-1], sorted(rows), draw(st.permutations(rows)), rows + rows[:2]])
    for _ in range(pick([0, 0, 1, 2])):
        row = pick(rows)
        at = draw(st.integers(0, len(row)))
        row[at : at + 1] = pick([[pick(ODD_CELLS)], [pick(ODD_CELLS)], []])
    header = ["time", *["meter"] * bool(meters), "load", "heat"]
    delimiter, quoting = pick(",;\t"), pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    lines = []
    for row in (header, *rows):
        csv.writer(line := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    for _ in range(pick([0, 0, 1, 3])):
        lines.insert(draw(st.integers(0, len(lines))), pick([*ODD_LINES, lines[0]]))
    end = pick(["\n", "\r\n", "\r"])
    options = {
        "series_column": "meter" if meters and pick([1, 1, 1, 0]) else None,
        "timezone": pick(["Europe/Paris", "Europe/Paris", "UTC"]),
        "known": pick([(), ("heat",)]),
        "missing": pick([(), ("-999", "x", "20")]),
        "decimal": pick([None, None, None, ".", ","]),
        "label": pick([None, None, "end"]),
    }
    return end.join(lines) + pick([end, ""]), options


@settings(max_examples=60, deadline=None)
@given(files())
def test_a_file_is_read_alike_with_and_without_shortcuts(tmp_path_factory, file):
    path = tmp_path_factory.getbasetemp() / "shortcuts.csv"
    path.write_bytes(file[0].encode())
    careful, *others = (
        under(changes, lambda: read_table(path, ReadOptions(**file[1])))
        for changes in (CAREFUL, [], AS_IF_LARGE)
    )
    for fast in others:
        if isinstance(careful, str) or isinstance(fast, str):
            assert fast == careful
            continue
        assert (fast.notes, fast.step, fast.offset) == (careful.notes, careful.step, careful.offset)
        pd.testing.assert_frame_equal(fast.readings, careful.readings, check_exact=True)
        pd.testing.assert_frame_equal(fast.covariates, careful.covariates, check_exact=True)


PIECES = st.lists(
    st.sampled_from(["1", "é", " ", '"', '""', ",", "\n", "\r", "\0", "\\"]), max_size=3
)
CELLS = PIECES.map("".join) | PIECES.map(lambda pieces: '"' + "".join(pieces) + '"')


@settings(max_examples=250, deadline=None)
@given(
    st.lists(st.tuples(CELLS, CELLS, st.sampled_from(["\n", "\r\n", "\r"])), max_size=8),
    st.integers(1, 40),
)
def test_any_text_is_split_as_the_csv_module_splits_it(lines, block):
    text = "a,b\n" + "".join(f"{left},{right}{end}" for left, right, end in lines)
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    expected, line = [], 1
    for row in reader:
        expected.append((line, row))
        line = reader.line_num + 1
    sizes = [(splitting, "_BLOCK_BYTES", block), (splitting, "_SMALL_BLOCK_BYTES", 1)]
    sheet = under(sizes, lambda: splitting.split(io.BytesIO(text.encode()), [], lambda _: ","))

    def filled(rows):
        return [(line, row if any(row) else []) for line, row in rows]

    assert filled(sheet.rows()) == filled(expected)
    assert filled(sheet.rows(backwards=True)) == filled(expected)[::-1]


@pytest.mark.parametrize(
    "row", ["2024-01-13 00:00,a,1.5", '"2024-01-13","a, ""b""",1', "2024, a, 1"]
)
def test_only_the_lines_near_an_odd_one_are_left_to_the_csv_module(row):
    text = "Title\ntime,meter,load\n" + f"{row}\r\n" * 9000 + "# note\n" + f"{row}\r\n" * 9000
    sheet = splitting.split(io.BytesIO(text.encode()), [], splitting.guess_delimiter)
    assert len(sheet.lines()) == 18_003
    assert len(sheet.loose) < 1000


@pytest.mark.parametrize("zone", ["Europe/Paris", "Australia/Lord_Howe", "Pacific/Apia", "UTC"])
def test_asking_a_zone_once_a_day_places_every_time_as_pandas_does(zone):
    times = pd.date_range("2011-03-01", "2012-01-10", freq="30min", unit="ms")
    expected = times.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    assert (to_wall(times.asi8, zone) == expected.asi8).all()
    earlier, later, skipped = candidate_instants(times.asi8, zone)
    for found, is_summer in ((earlier, True), (later, False)):
        placed = times.tz_localize(zone, np.full(len(times), is_summer), nonexistent="NaT")
        assert (skipped == placed.isna()).all()
        assert (found == placed.asi8)[~skipped].all()


@given(st.lists(st.sampled_from([0, 1, 2, 300, 2**62]), max_size=300))
def test_keys_are_ordered_and_matched_as_numpy_and_pandas_do(values):
    key = np.array(values, dtype=np.int64)
    for found, expected in zip(ranks(key), np.unique(key, return_inverse=True)[::-1], strict=True):
        assert found.tolist() == expected.tolist()
    assert count_repeats(key) == pd.Series(key).duplicated().sum()
