"""Dates, column names and encodings of other languages."""

import pandas as pd
import pytest
from babel.dates import format_datetime

from foreband.schemas.errors import DataError
from tests.tables.test_times import assert_unbroken, numbered

MONTHS = pd.date_range("2021-09", periods=12, freq="MS")
HOURS = pd.date_range("2024-01-30", periods=72, freq="h")


def spelt(times, form, locale):
    return [f'"{format_datetime(time, form, locale=locale)}"' for time in times]


@pytest.mark.parametrize("locale", "pt fi pl hr cs tr ru uk el hu ro lt ca he ar hi de_AT".split())  # noqa: SIM905
def test_month_names(read, locale):
    for form in ("LLL yy", "LLLL y", "EEEE, d MMMM y"):
        table = read(numbered("x", spelt(MONTHS, form, locale)))
        assert table.readings["time"].tolist() == MONTHS.tz_localize("UTC").tolist()


@pytest.mark.parametrize(
    ("locale", "form"),
    [
        ("es", "EEE d 'de' MMM 'de' y h:mm a"),
        ("fr", "EEE d MMM y HH:mm"),
        ("ru", "d MMMM y 'г'., HH:mm"),  # noqa: RUF001
        ("ko", "y-MM-dd a h:mm:ss"),
        ("ko", "y년 M월 d일 H시"),
        ("ja", "y年M月d日(E) H時mm分"),
        ("zh", "y/M/d ah:mm"),
        ("el", "d/M/y h:mm a"),
    ],
)
def test_times_in_words(read, locale, form):
    assert_unbroken(read(numbered("x", spelt(HOURS, form, locale))), HOURS[0], 72)


@pytest.mark.parametrize("halves", [("오전", "오후"), ("AM", "PM")])
def test_the_half_of_the_day_may_precede_the_clock(read, halves):
    labels = [f"{time:%F} {halves[time.hour // 12]} {time:%I}:00:00" for time in HOURS]
    assert_unbroken(read(numbered("x", labels)), HOURS[0], 72)


def test_a_month_that_two_languages_number_differently_is_refused(read):
    with pytest.raises(DataError, match="one month in Czech and another in Croatian"):
        read(numbered("x", ["1 listopad 2024", "2 listopad 2024"]))


@pytest.mark.parametrize("form", ["T{} 2024", "2024 S{}", "1{} okt"])
def test_quarters_and_days_do_not_pass_for_months(read, form):
    with pytest.raises(DataError):
        read(numbered("x", map(form.format, (1, 2))))


def test_names_that_are_months_somewhere_yield_to_dates(read):
    labels = ["Pro 12,2024-01-01", "Led 13,2024-01-02"]
    assert read(numbered("x,y", labels)).readings["time"].dt.year.tolist() == [2024, 2024]


def test_an_exponent_is_no_weekday(read):
    table = read("t,load\n2024-01-01,1.2005E+03\n2024-01-02,1.2015E+03\n")
    assert table.readings["value"].tolist() == [1200.5, 1201.5]


def test_the_cell_that_is_no_date_is_named_and_not_the_first_foreign_one(read):
    with pytest.raises(DataError, match=r"line 3.*'Xyz 21' is not a date; write it like"):
        read(numbered("Data", ["Out 21", "Xyz 21", "Dez 21"]))


@pytest.mark.parametrize(
    "header",
    [
        "Vuosi,Kuukausi,Päivä,Tunti",
        "År,Månad,Dag,Timme",
        "Rok,Miesiąc,Dzień,Godzina",
        "Anno,Mese,Giorno,Ora",
        "Jahr,Monat,Tag,Stunde",
        "Año,Mes,Día,Hora",
        "YIL,AY,GÜN,SAAT",
        "Год,Месяц,День,Час",
        "年,月,日,時",
        "년,월,일,시간",
    ],
)
def test_date_parts(read, header):
    text = numbered(f"site,{header}", HOURS.strftime("north,%Y,%m,%d,%H"))
    assert_unbroken(read(text), HOURS[0], 72)
    assert_unbroken(read(text, time=header), HOURS[0], 72)


@pytest.mark.parametrize("form", ["%Y,%m,%d,%H,%M", "%d,%m,%Y,%H,%M", "x,%Y,%m,%d,%H:%M"])
def test_time_takes_parts_under_any_names(read, form):
    given = "b,c,d,e" if form[0] == "x" else "a,b,c,d,e"
    assert_unbroken(read(numbered("a,b,c,d,e", HOURS.strftime(form)), time=given), HOURS[0], 72)


@pytest.mark.parametrize("name", ["Godzina", "Час", "거래시간", "Tunti"])
def test_a_column_of_hours(read, name):
    labels = [f"{time:%F},{time.hour + 1}" for time in HOURS]
    assert_unbroken(read(numbered(f"x,{name}", labels)), HOURS[0], 72)


def test_parts_beside_a_date_are_no_series(read):
    assert_unbroken(read(numbered("t,month,day", HOURS.strftime("%F %R,%m,%d"))), HOURS[0], 72)


def test_a_zone_column_is_known_by_its_cells(read):
    text = numbered("Aika,Vyöhyke", HOURS.strftime("%F %R,UTC"))
    assert_unbroken(read(text, timezone="Europe/Helsinki"), HOURS[0], 72)


@pytest.mark.parametrize(
    ("encoding", "time", "name"),
    [
        ("cp949", "일시", "전력수요"),
        ("cp949", "날짜", "발전량(MW)"),
        ("cp932", "日時", "需要実績(万kW)"),
        ("euc_jp", "年月日", "電力量"),
        ("gbk", "时间", "负荷"),
        ("big5", "日期時間", "用電量"),
        ("cp1251", "Дата", "Потребление"),
        ("koi8_r", "Время", "Мощность"),
        ("cp1253", "Ημερομηνία", "Φορτίο"),
        ("cp1255", "תאריך", "צריכה"),
        ("cp1256", "التاريخ", "الحمل"),
        ("cp1250", "Čas", "Spotřeba"),
        ("cp1250", "Dzień", "Zużycie"),
        ("cp1252", "Päivämäärä", "Lämpötila (°C)"),
        ("cp1252", "Data", "Produção «média» µg/m³"),
        ("cp1252", "Zeit", "Größe €/m²"),
    ],
)
def test_code_pages(read, encoding, time, name):
    table = read(f"{time},{name}\n2024-01-01,1\n2024-01-02,2\n".encode(encoding))
    assert set(table.readings["series"]) == {name}
    assert ("warning" in dict(table.notes)) == (encoding != "cp1252")


def test_code_pages_that_fit_alike_are_offered(read):
    content = "t,нагрузка\n2024-01-01,1\n2024-01-02,2\n".encode("cp1251")
    with pytest.raises(DataError, match="cp1251 for 'нагрузка'"):
        read(content)
    with pytest.raises(DataError, match="line 1 is not utf-8 text; try another --encoding"):
        read(content, encoding="utf-8")
