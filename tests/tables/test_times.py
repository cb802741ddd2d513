import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.tables import parse_time


def numbered(header, labels):
    return f"{header},value\n" + "".join(f"{label},{n}\n" for n, label in enumerate(labels))


def assert_unbroken(table, start, count, step="1h"):
    """The rows of `numbered` follow each other from `start`, a step apart in UTC."""
    expected = pd.date_range(start, periods=count, freq=step.replace("d", "D"), tz="UTC")
    assert table.readings["time"].tolist() == expected.tolist()
    assert table.readings["value"].tolist() == list(range(count))
    assert table.step == step


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("t", "%Y-%m-%dT%H:%M:%S.000Z"),
        ("t", "%d/%m/%Y %H:%M"),
        ("t", "%m/%d/%Y %I:%M:%S %p"),
        ("t", "%d.%m.%y %H.%M"),
        ("t", '"%a, %d %b %Y %H:%M:%S GMT"'),
        ("t", '"%B %d, %Y %I:%M %p"'),
        ("t", "%d%b%Y:%H:%M:%S"),
        ("t", "%Y%m%d:%H%M"),
        ("MESS_DATUM", "%Y%m%d%H"),
        ("period", "%Y-%m-%dT%H"),
        ("Date,Time", "%Y/%m/%d,%H:%M"),
        ("Date,Time", "%Y%m%d,%H%M"),
        ("Date,Hour", "%Y-%m-%d,%H"),
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M"),
    ],
)
def test_spellings_of_a_time(read, header, form):
    labels = pd.date_range("2024-01-30 10:00", periods=40, freq="h").strftime(form)
    assert_unbroken(read(numbered(header, labels)), "2024-01-30 10:00", 40)


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_counts_since_1970_are_in_utc(read, per_second):
    labels = [(1704067200 + 3600 * n) * per_second for n in range(3)]
    assert_unbroken(read(numbered("ts", labels), timezone="Asia/Tokyo"), "2024-01-01", 3)


def test_excel_day_numbers(read):
    labels = [f"{45292 + n / 24:.8f}" for n in range(3)]
    assert_unbroken(read(numbered("Date", labels)), "2024-01-01", 3)


def hours(date, numbers, form="{},{}"):
    return [form.format(date, number) for number in numbers]


ENDING = "{} {:02}:00"
NEW_YORK = {
    "zone column": (
        "Time Stamp,Time Zone",
        hours("11/03/2024", ["00:00,EDT", "01:00,EDT", "01:00,EST", "02:00,EST"], "{} {}"),
        "11-03 04:00",
    ),
    "offsets": (
        "t",
        hours("2024-11-03", ["00:00-04:00", "01:00-0400", "01:00-05", "02:00 EST"], "{}T{}"),
        "11-03 04:00",
    ),
    "ends by the old clock": (
        "Hour Ending",
        hours("11/03/2024", [1, 2, 2, *range(3, 25)], ENDING),
        "11-03 04:00",
    ),
    "ends by the new clock": (
        "Interval End",
        hours("11/03/2024", [1, 1, 2, 3], ENDING),
        "11-03 04:00",
    ),
    "spring by the old clock": (
        "Hour Ending",
        hours("03/10/2024", [1, 2, 4, 5], ENDING),
        "03-10 05:00",
    ),
    "spring by the new clock": (
        "Hour Ending",
        hours("03/10/2024", [1, 3, 4, 5], ENDING),
        "03-10 05:00",
    ),
    "repeat flag": (
        "DeliveryDate,HourEnding,DSTFlag",
        hours("11/03/2024", ["01:00,N", "02:00,N", "02:00,Y", "03:00,N"]),
        "11-03 04:00",
    ),
    "hours to 25": ("Date,Hour", hours("2024-11-03", range(1, 26)), "11-03 04:00"),
    "hour 25 inserted": (
        "OPR_DT,OPR_HR",
        hours("2024-11-03", [1, 2, 25, *range(3, 25)]),
        "11-03 04:00",
    ),
    "hour 02X": ("Date,Hr_End", hours("2024-11-03", [1, 2, "02X", *range(3, 25)]), "11-03 04:00"),
    "hours to 23": ("Date,HE", hours("2024-03-10", range(1, 24)), "03-10 05:00"),
    "hour 3 left out": ("Date,Hour", hours("2024-03-10", [1, 2, *range(4, 25)]), "03-10 05:00"),
    "UTC beside local": (
        "datetime_beginning_ept,datetime_beginning_utc",
        [f"11/3/2024 {a}:00:00 AM,11/3/2024 {b}:00:00 AM" for a, b in ((12, 4), (1, 5), (1, 6))],
        "11-03 04:00",
    ),
}


@pytest.mark.parametrize("form", NEW_YORK)
def test_clock_changes(read, form):
    header, labels, start = NEW_YORK[form]
    table = read(numbered(header, labels), timezone="America/New_York", date_order="mdy")
    assert_unbroken(table, f"2024-{start}", len(labels))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("start", ["2024-10-26 22:00", "2024-03-30 22:00"])
def test_ranges_in_a_zone_that_the_header_names(read, start, direction):
    edges = pd.date_range(start, periods=21, freq="15min", tz="UTC").tz_convert("Europe/Berlin")
    text = edges.strftime("%d.%m.%Y %H:%M")
    header, *rows = numbered("MTU (CET/CEST)", text[:-1] + " - " + text[1:]).splitlines()
    assert_unbroken(read("\n".join([header, *rows[::direction]])), start, 20, "15min")


def test_settlement_periods_count_from_midnight(read):
    labels = hours("27/10/2024", range(1, 51)) + hours("28/10/2024", range(1, 49))
    text = numbered("SETTLEMENT_DATE,SETTLEMENT_PERIOD", labels)
    assert_unbroken(read(text, timezone="Europe/London"), "2024-10-26 23:00", 98, "30min")
    with pytest.raises(DataError, match=r"line 50.*--timezone"):
        read(text)


def test_intervals_within_numbered_hours(read):
    labels = [f"2024-01-01,{hour},{part}" for hour in (1, 2) for part in (1, 2, 3, 4)]
    text = numbered("Delivery Date,Delivery Hour,Delivery Interval", labels)
    assert_unbroken(read(text), "2024-01-01", 8, "15min")


def test_a_column_for_each_hour(read):
    rows = [["Date", *(f"HE{n}" for n in range(1, 25))]]
    rows += [[f"2024-01-0{day + 1}", *range(24 * day, 24 * day + 24)] for day in (0, 1)]
    assert_unbroken(read("\n".join(",".join(map(str, row)) for row in rows)), "2024-01-01", 48)


def test_24_00_marks_ends_unless_told_otherwise(read):
    text = numbered("Date,Time", hours("01/31/1988", ["22:00", "23:00", "24:00"]))
    assert_unbroken(read(text), "1988-01-31 21:00", 3)
    assert_unbroken(read(text, label="start"), "1988-01-31 22:00", 3)


def test_a_skipped_hour_may_be_empty_or_copied_but_not_hold_its_own_value(read):
    text = "t,value\n2024-03-31 01:00,0\n2024-03-31 02:00,{}\n2024-03-31 03:00,1\n"
    for value in ("", 1):
        assert_unbroken(read(text.format(value), timezone="Europe/Paris"), "2024-03-31", 2)
    with pytest.raises(DataError, match=r"line 3.*does not exist in Europe/Paris"):
        read(text.format(7), timezone="Europe/Paris")


def test_an_open_date_order_needs_the_flag(read):
    text = numbered("date", ["01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(DataError, match=r"line 2.*--date-order dmy"):
        read(text)
    assert read(text, date_order="dmy").step == "1mo"
    assert read(text, date_order="mdy").step == "1d"


@pytest.mark.parametrize(
    ("frequency", "start", "form", "step", "offset", "first"),
    [
        ("h", "2024-01-01", "%F %R", "1h", "30min", "2024-01-01"),
        ("D", "2024-01-01", "%F", "1d", "0s", "2024-01-01"),
        ("D", "2024-01-01 16:00", "%F %R", "1d", "0s", "2024-01-01"),
        ("B", "2024-01-01", "%d-%b-%y", "1bd", "0s", "2024-01-01"),
        ("W-FRI", "2024-01-01", "%F", "7d", "4d", "2024-01-05"),
        ("ME", "2024-01-01", "%F", "1mo", "0s", "2024-01-01"),
        ("BME", "2024-01-01", "%F", "1mo", "0s", "2024-01-01"),
        ("MS", "1960-01-01", "%YM%m", "1mo", "0s", "1960-01-01"),
        ("MS", "2024-01-01", "%b %Y", "1mo", "0s", "2024-01-01"),
        ("QE", "2024-01-01", "%F", "3mo", "0s", "2024-01-01"),
        ("YS", "2001-01-01", "%Y", "12mo", "0s", "2001-01-01"),
    ],
)
def test_steps(read, frequency, start, form, step, offset, first):
    labels = pd.date_range(start, periods=15, freq=frequency).strftime(form)
    table = read(numbered("date", labels), timezone="Asia/Kolkata")
    assert (table.step, table.offset) == (step, offset)
    assert table.readings["time"][0] == pd.Timestamp(first, tz="Asia/Kolkata")


def test_days_that_begin_elsewhere_need_the_zone(read):
    days = pd.date_range("2024-03-29", periods=5, tz="Europe/Paris").tz_convert("UTC")
    text = numbered("t", days.strftime("%FT%TZ"))
    with pytest.raises(DataError, match="--timezone"):
        read(text)
    assert read(text, timezone="Europe/Paris").readings["time"].tolist() == days.tolist()


def test_jitter_does_not_hide_the_step(read):
    labels = [f"2024-01-01 {n:02}:00:{n * n % 7:02}" for n in range(20)]
    table = read(numbered("t", labels))
    assert (table.step, table.offset) == ("1h", "0s")


def test_a_change_of_step_needs_the_flag(read):
    labels = hours("2024-01-01", [*(f"0{n}:00" for n in range(8)), "07:15", "07:30"], "{} {}")
    with pytest.raises(DataError, match=r"line 10.*--step"):
        read(numbered("t", labels))
    assert len(read(numbered("t", labels), step="15min").readings) == 10


def test_ends_move_back_by_their_own_step_under_a_longer_one(read):
    text = numbered("t", hours("2024-01-01", ["00:15", "00:30", "00:45"], "{} {}"))
    table = read(text, step="1h", label="end")
    assert table.readings["time"].dt.minute.tolist() == [0, 15, 30]


def test_parse_time():
    assert parse_time("2024-07-01 12:00", "Europe/Paris") == pd.Timestamp("2024-07-01 10:00Z")
    assert parse_time("2024-07-01T12:00Z", "Europe/Paris") == pd.Timestamp("2024-07-01 12:00Z")
    for text in ("", "now", "01/02/2024", "2024-03-31 02:30"):
        with pytest.raises(DataError):
            parse_time(text, "Europe/Paris")


def test_a_day_may_close_with_00_00(read):
    labels = [*hours("2024-01-01", ["22:00", "23:00", "00:00"]), "2024-01-02,01:00"]
    assert_unbroken(read(numbered("Date,Time", labels)), "2024-01-01 21:00", 4)


def test_a_range_without_spaces_is_no_offset(read):
    labels = hours("2024-01-01", ["01:00-02:00", "02:00-03:00", "03:00-04:00"], "{} {}")
    assert_unbroken(read(numbered("t", labels)), "2024-01-01 01:00", 3)


def test_the_time_of_an_edit_is_not_the_time_of_the_reading(read):
    labels = [f"2024/01/01 00:{n:02}:00,2024/01/01 00:{n:02}:07" for n in (5, 10)]
    assert_unbroken(read(numbered("SETTLEMENTDATE,LASTCHANGED", labels)), "2024-01-01", 2, "5min")


def test_ranges_with_zones_beside_an_area_code(read):
    ranges = ["01:00 - 02:00 (CEST)", "02:00 (CEST) - 02:00 (CET)", "02:00 (CET) - 03:00"]
    labels = hours("27/10/2024", ranges, "{} {},BZN|FR")
    assert_unbroken(read(numbered("MTU (CET/CEST),Area", labels)), "2024-10-26 23:00", 3)


def test_daily_measures_named_like_times_stay_series(read):
    table = read("date,sun hours,min,period\n2024-01-01,1,2,1\n2024-01-02,2,3,2\n")
    assert set(table.readings["series"]) == {"sun hours", "min", "period"}
