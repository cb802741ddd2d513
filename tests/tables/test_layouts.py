"""Exports that are more than a header above rows."""

import pandas as pd
import pytest

from foreband.schemas.errors import DataError
from foreband.tables import ReadOptions, read_table
from tests.tables.test_times import assert_unbroken, hours, numbered

NOON = numbered("time", ["2024-07-01 12:00", "2024-07-01 13:00"])
ROWS = "2024-07-13 12:00,1,3\n2024-07-13 13:00,2,4\n"


def csv(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def warning(table):
    return dict(table.notes).get("warning", "")


def sums(table):
    return table.readings.groupby("series", observed=True)["value"].sum().to_dict()


@pytest.mark.parametrize(
    ("title", "utc"),
    [
        ("lat,utc_offset_seconds,timezone\n1.5,3600,Europe/Rome\n", "11:00"),
        ("Source,Time Zone,Local Time Zone,Elevation\nX,-7,-6,12", "19:00"),
        ("Time zone,UTC+05:30", "06:30"),
        ("# Timezone: Asia/Tokyo", "03:00"),
        ("Zeitzone:,MEZ/MESZ", "10:00"),
        ("Saat dilimi: Europe/Istanbul (UTC+3)", "09:00"),
        ("UTC offset = -03:00", "15:00"),
        ("All times are in GMT+2", "10:00"),
        ("Times are local (Europe/London)", "11:00"),
        ("From 2024-07-01 00:00 to 2024-07-02 00:00 (UTC\u22125)", "17:00"),
        ("Printed 2024-08-01 09:00 CET", "12:00"),
        ("Prices in EUR/MWh for DE/AT/LU", "12:00"),
    ],
)
def test_a_zone_above_the_header(read, title, utc):
    table = read(f"{title}\n{NOON}")
    assert_unbroken(table, f"2024-07-01 {utc}", 2)
    assert set(table.readings["series"]) == {"value"}


def test_a_stated_offset_holds_against_the_flag_and_says_so(read):
    table = read("Time zone,UTC\n" + NOON.replace("value", "kWh"), timezone="Europe/Paris")
    assert_unbroken(table, "2024-07-01 12:00", 2)
    assert "read in UTC, not in Europe/Paris" in warning(table)
    assert sums(table) == {"kWh": 1}


@pytest.mark.parametrize("zone", ["Eastern Time", "EST", "(UTC-05:00) Eastern Time (US & Canada)"])
def test_a_zone_that_is_left_open_needs_the_flag(read, zone):
    with pytest.raises(DataError, match=r"line 1 says .* give --timezone"):
        read(f"Time zone: {zone}\n{NOON}")
    table = read(f"Time zone: {zone}\n{NOON}", timezone="America/New_York")
    assert_unbroken(table, "2024-07-01 16:00", 2)


def test_a_doubtful_mention_of_a_zone_is_logged(read, caplog):
    assert_unbroken(read("Local time is UTC+2\n" + NOON), "2024-07-01 12:00", 2)
    assert "line 1 says 'UTC+2', and times are read in UTC" in caplog.text


def test_the_files_of_a_folder_must_state_one_zone(tmp_path):
    (tmp_path / "a.csv").write_text("Time zone: UTC+1\n" + NOON)
    assert_unbroken(read_table(tmp_path, ReadOptions()), "2024-07-01 11:00", 2)
    (tmp_path / "b.csv").write_text("Time zone: UTC+2\n" + NOON)
    with pytest.raises(DataError, match=r"b.csv states UTC\+02:00, but a.csv UTC\+01:00"):
        read_table(tmp_path, ReadOptions())


@pytest.mark.parametrize(
    "header",
    [
        ",X1,X1\n,wind,sun\n,Analog,Counter\nYYYY-MM-DD hh:mm,[W],\n",
        "TOA5,mast,CR6\nTIMESTAMP,wind,sun\nTS,meters,W/m^2\n,Avg,Smp\n",
        ",wind,sun\ntime,MW,MW\n",
        "Aika,wind,sun\n,kW,koodi\n",
        "Sensor,wind,sun\ndd.mm.yyyy hh:mm,m/s,kW\n",
        "Date,wind,sun\nyyyy-mm-dd,knots,lux\n",
        ",MW,MW\ntime,wind,sun\n",
    ],
)
def test_names_above_units(read, header):
    assert sums(read(header + ROWS)) == {"wind": 3, "sun": 7}


def test_names_that_repeat_are_joined_to_their_device(read):
    header = ",A,A,B\n,wind,sun,wind\nhh:mm,[W],[W],[W]\n"
    table = read(header + ROWS.replace("\n", ",5\n"))
    assert sums(table) == {"A wind": 3, "A sun": 7, "B wind": 10}


@pytest.mark.parametrize(
    "text",
    [
        '"date" "load"\n"1" 2024-02-01 0.5\n"2" 2024-02-02 2\n',
        '"load","time"\n"a",0.5,2024-02-01\n"b",2,2024-02-02\n',
        "päivä;load\n7;2024-02-01;0,5\n9;2024-02-02;2\n",
        '"time" "load"\n"1" 2024-02-01 00:00:00 0.5\n"2" 2024-02-01 01:00:00 2\n',
        "load\n2024-02-01\t0.5\n2024-02-02\t2\n",
    ],
)
def test_row_names(read, text):
    assert sums(read(text)) == {"load": 2.5}


@pytest.mark.parametrize("header", ["time,load", "Aika,Teho", "n,Aika,Teho", "n,time,load"])
def test_a_decimal_comma_without_quotes_is_no_row_name(read, header):
    rows = [[n, f"2024-02-0{n}", n, 5][header[0] != "n" :] for n in (1, 2)]
    with pytest.raises(DataError, match="cells, but the header has"):
        read(header + "\n" + csv(*rows))


@pytest.mark.parametrize(
    "form",
    ["{1}시", "{0}時", "{1}点", "Godz. {1}", "Час {1}", "{0} Uhr", "Values_Hour{1:02}", "{0}-{1}",
     "{0}.00", "{0:02}h-{1:02}h", "{0}:00~{1}:00", "Hour Ending {1}"],
)  # fmt: skip
def test_a_column_for_each_hour(read, form):
    header = ["x", *(form.format(n, n + 1) for n in range(24)), "sum"]
    rows = [[f"2024-01-0{day + 1}", *range(24 * day, 24 * day + 24), 9] for day in (0, 1)]
    assert_unbroken(read("Made on 2024-05-05\n" + csv(header, *rows)), "2024-01-01", 48)


def test_hour_columns_beside_date_parts_and_through_a_clock_change(read):
    header = ["año", "mes", "día", *(f"H{n}" for n in range(1, 26))]
    rows = [2024, 10, 26, *range(24), ""], [2024, 10, 27, *range(24, 49)]
    assert_unbroken(read(csv(header, *rows), timezone="Europe/Madrid"), "2024-10-25 22:00", 49)


def test_columns_that_may_number_meters_stay_series_with_a_warning(read):
    header = ["date", *(f"V{n}" for n in range(1, 25))]
    table = read(csv(header, *([f"2024-01-0{day}", *range(24)] for day in (1, 2))))
    assert len(sums(table)) == 24
    assert "name them 1 to 24" in warning(table)


def hours_in_order(names):
    """Two days whose columns are `names`, which map to the hour of the day."""
    rows = ([f"2024-01-0{day + 1}", *(24 * day + n for n in names.values())] for day in (0, 1))
    return csv(["date", *names], *rows)


@pytest.mark.parametrize("order", [sorted, reversed])
@pytest.mark.parametrize("form", ["HE{1}", "{0}-{1}", "{0:02}:00", "{0}:00"])
def test_hour_columns_may_run_backwards_or_be_sorted_as_text(read, form, order):
    names = {form.format(n, n + 1): n for n in range(24)}
    text = hours_in_order({name: names[name] for name in order(names)})
    assert_unbroken(read(text), "2024-01-01", 48)


def test_hour_columns_that_run_past_midnight_stay_series_with_a_warning(read):
    table = read(hours_in_order({f"HE{n % 24 + 1}": n for n in range(6, 30)}))
    assert len(sums(table)) == 24
    assert "name them 1 to 24 in order" in warning(table)


def test_numbered_columns_beside_clock_times_are_series(read):
    rows = ([f"2024-01-01 0{hour}:00", *range(24)] for hour in (0, 1))
    table = read(csv(["time", *range(1, 25)], *rows))
    assert (len(sums(table)), warning(table)) == (24, "")


ACROSS = csv(["", *range(1, 25)], ["price", *range(24)])


@pytest.mark.parametrize(
    "text",
    [
        "Market,Issued 13/06/2024 - 12:10,,14/06/2024,\n\n" + ACROSS,
        "Prices for 14 June 2024\nCreated,2024-06-13\n" + ACROSS,
        "2024-06-14\n" + csv(["", *range(24, 0, -1)], ["price", *range(23, -1, -1)]),
        "Date:,2024-06-14\n" + numbered("Hour", range(1, 25)) + "Total,276\n",
        "Preise am 14.06.2024\n" + numbered("Zeit", [f"{n:02}:00" for n in range(24)]),
    ],
)
def test_the_date_in_the_title(read, text):
    table = read(text, timezone="Europe/Madrid")
    assert_unbroken(table, "2024-06-13 22:00", 24)
    assert "no column holds a date" in warning(table)


@pytest.mark.parametrize(
    ("title", "more"),
    [("Prices", ""), ("2024-06-13,2024-06-14", ""), ("2024-06-13", "\nand next\n" + ACROSS)],
)
def test_a_day_without_one_clear_date_is_refused_by_its_layout(read, title, more):
    with pytest.raises(DataError, match="line 2 heads the times of one day"):
        read(f"{title}\n{ACROSS}{more}")


def channel(suffix, minutes=30, unit="kWh"):
    return [200, "NMI1", "E1B1", 1, suffix, "", "M1", unit, minutes, ""]


def day(date, values, quality="A", updated="20240401000000"):
    return [300, date, *values, quality, "", "", updated, ""]


def test_nem12(read):
    text = csv(
        [100, "NEM12", 202404010000, "A", "B"],
        channel("E1"),
        day(20240101, [2] * 48, updated="20240402000000"),
        day(20240101, [9] * 48),
        day(20240102, [1] * 48, "V"),
        [400, 1, 40, "A", "", ""],
        [400, 41, 48, "N", "", ""],
        [500, "O", "", "", ""],
        channel("B1", minutes=5),
        day(20240102, [1] * 288),
        [900],
    )
    table = read(text, timezone="Australia/Sydney", label="end")
    assert sums(table) == {"NMI1 E1": 136, "NMI1 B1": 288}
    assert (table.step, table.readings["time"][0]) == ("30min", pd.Timestamp("2023-12-31 14:00Z"))
    assert read(text, targets=("NMI1 B1",)).step == "5min"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([channel("E1"), day(20240101, [1] * 47)], "line 2.*48 values"),
        ([channel("E1"), day(20240101, [1] * 96)], "line 2.*48 values"),
        ([channel("E1"), day(20240132, [1] * 48)], "line 2.*not a date"),
        ([channel("E1"), day(20240101, [1] * 48), channel("E1", unit="Wh")], "kWh to Wh"),
        ([[100, "NEM13"], [250, "NMI1"]], "NEM13"),
    ],
)
def test_faults_of_nem12(read, rows, message):
    with pytest.raises(DataError, match=message):
        read(csv(*rows))


@pytest.mark.parametrize("step", ["1h", "15min"])
def test_times_that_look_like_ends_bring_a_hint_until_a_label_is_given(read, step):
    edges = pd.date_range("2024-05-06", "2024-05-08", freq=step).strftime("%FT%R+02:00")
    assert "--label end" in warning(read(numbered("t", edges[:0:-1])))
    assert not warning(read(numbered("t", edges[1:]), label="start"))
    assert not warning(read(numbered("t", edges[:-1])))


@pytest.mark.parametrize(
    ("labels", "options", "absent"),
    [
        (hours("2024-01-01", ["00:00:02", "00:59:58", "04:00"], "{} {}"), {"step": "1h"}, "2 of 5"),
        (hours("2024-01-01", ["0:00", "0:15", "0:30", "2:15"], "{} {}"), {"step": "1h"}, "1 of 3"),
        (["2024-01", "2024-02", "2024-03", "2024-06"], {}, "2 of 6"),
        (["2024-01-04", "2024-01-05", "2024-01-09"], {"step": "1bd"}, "1 of 4"),
        (["2024-03-30", "2024-03-31", "2024-04-01"], {"timezone": "Europe/Paris"}, ""),
    ],
)  # fmt: skip
def test_absent_rows_are_counted(read, labels, options, absent):
    said = dict(read(numbered("t", labels), **options).notes).get("absent", "")
    assert said.removesuffix(" steps have no row") == absent


def test_a_series_has_no_absent_rows_before_its_first(read):
    labels = ["a,2024-01-01", "a,2024-01-02", "a,2024-01-04", "b,2024-01-03", "b,2024-01-04"]
    table = read(numbered("site,t", labels), series_column="site")
    assert dict(table.notes)["absent"] == "1 of 6 steps have no row"


@pytest.mark.parametrize(
    ("zone", "date", "fixed"),
    [
        ("America/Chicago", "2024-03-10", "Etc/GMT+6"),
        ("Europe/Berlin", "2024-03-31", "Etc/GMT-1"),
        ("Europe/London", "2024-03-31", "Etc/UTC"),
        ("Australia/Adelaide", "2024-10-06", "Australia/Darwin"),
    ],
)
def test_a_table_without_daylight_saving_is_told_its_zone(read, zone, date, fixed):
    text = numbered("Date,Hour", hours(date, range(1, 25)))
    with pytest.raises(DataError) as refusal:
        read(text, timezone=zone, label="end")
    assert f"skipped it; give --timezone {fixed}," in str(refusal.value)
    assert_unbroken(read(text, timezone=fixed), pd.Timestamp(date, tz=fixed).tz_convert(None), 24)


def test_advice_leaves_out_the_flags_that_were_given(read):
    text = "t,site,load\n2024-01-01,a,1\n2024-01-01,a,2\n2024-01-02,a,x\n"
    given = {"timezone": "Asia/Tokyo", "series_column": "site", "targets": ("load",)}
    for content in (text, text.replace("x", "3")):
        with pytest.raises(DataError) as refusal:
            read(content, **given)
        assert not {"--timezone", "--series-column", "--target"} & set(str(refusal.value).split())
