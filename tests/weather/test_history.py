from datetime import date

import pandas as pd
import pytest

import foreband
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.settings import load_settings
from foreband.weather.history import PastForecasts
from foreband.weather.open_meteo import Unavailable
from tests.weather.open_meteo import refusal

HOUR = pd.Timedelta(hours=1)
SOLAR = {"solar": {"series": ["pv-*"], "known": ["shortwave_radiation"], "place": [48, 11]}}


@pytest.fixture
def write(tmp_path):
    def write(first="2025-01-01", last="2025-01-03", group=None, name="weather.parquet", **said):
        settings = load_settings(**{"place": [50, 8], "known": ["temperature_2m"]} | said)
        days = date.fromisoformat(first), last and date.fromisoformat(last)
        rows = PastForecasts(settings, *days, group).write(path := tmp_path / name)
        frame = pd.read_csv(path) if ".csv" in name else pd.read_parquet(path)
        assert len(frame) == rows and list(tmp_path.iterdir()) == [path]
        return frame

    return write


def test_the_file_has_each_lead_of_each_hour(write, tmp_path):
    assert len(write(name="weather.csv", known=["temperature_2m", "shortwave_radiation"])) == 144
    lines = (tmp_path / "weather.csv").read_text().splitlines()
    assert lines[:3] + lines[-1:] == [
        "timestamp,available_at,temperature_2m,shortwave_radiation",
        "2025-01-01T00:00:00Z,2024-12-30T09:00:00Z,20050.0,20150.0",
        "2025-01-01T00:00:00Z,2024-12-31T09:00:00Z,10050.0,10150.0",
        "2025-01-03T23:00:00Z,2025-01-03T08:00:00Z,12350.0,10050.0",
    ]


@pytest.mark.parametrize(("hours", "horizon"), [(1, 6), (1, 16), (1, 17), (1, 63), (24, 2)])
def test_no_value_is_early_and_every_target_has_one_at_its_origin(hours, horizon, write):
    frame = write(step=f"{hours}h", horizon=horizon)
    end = frame["timestamp"] + hours * HOUR
    newest_run = end - frame["temperature_2m"] // 10_000 * 24 * HOUR
    assert (frame["available_at"] >= newest_run + 6 * HOUR).all()
    assert (frame["temperature_2m"] > 10_000).all()
    in_time = frame["available_at"] <= end - horizon * hours * HOUR
    assert in_time.groupby(frame["timestamp"]).any().tolist() == [True] * (72 // hours)


def test_without_an_end_it_reaches_through_the_horizon_with_what_is_available(write):
    frame, now = write("2026-03-01", None), pd.Timestamp("2026-03-02T10:20Z")
    assert frame["available_at"].max() <= now and frame["timestamp"].max() > now + 24 * HOUR


def test_a_long_period_is_joined_from_parts_through_failures(write, server):
    server.faults = [(503, b""), refusal(429, "Hourly API request limit exceeded.")]
    frame = write(last="2025-12-31", horizon=6, known=["shortwave_radiation"])
    hours = pd.date_range("2025-01-01", "2025-12-31T23:00", freq="h", tz="UTC")
    assert frame["timestamp"].tolist() == hours.tolist()
    assert (frame["shortwave_radiation"] == 10_050 + 100 * ((hours.hour + 1) % 24)).all()
    assert server.statuses == [503, 429, 200, 200, 200]


def test_series_with_places_are_named_and_get_their_groups_covariates(write, server, caplog):
    places = {"pv-1": [53, 9], "a": [53, 9], "b": [54, 9]}
    frame = write(groups=SOLAR, weather={"places": places})
    assert list(frame)[:3] == ["timestamp", "available_at", "series"]
    assert frame.groupby("series").first().iloc[:, 2:].fillna(0).T.to_dict() == {
        "a": {"temperature_2m": 20_053, "shortwave_radiation": 0},
        "b": {"temperature_2m": 20_054, "shortwave_radiation": 0},
        "pv-1": {"temperature_2m": 0, "shortwave_radiation": 20_153},
    }
    assert server.queries[0]["latitude"] == "53,54" and "default, solar" in caplog.text


def test_groups_with_different_weather_need_a_file_each(write):
    with pytest.raises(SettingsError, match="--group among: default, solar"):
        write(groups=SOLAR)
    frame = write(groups=SOLAR, group="solar", weather={"places": {"pv-1": [53, 9]}})
    assert frame.iloc[0, 2:].to_dict() == {"shortwave_radiation": 20_148}
    assert len(write(groups={"far": {"series": ["a"], "horizon": 48}})) == 3 * 72


def test_a_failure_leaves_the_earlier_file(write, server, tmp_path):
    before = write()
    server.faults = [(500, b"")] * 8
    with pytest.raises(Unavailable):
        write()
    server.value = lambda *_: None
    with pytest.raises(DataError, match="no past forecasts of temperature_2m"):
        write()
    (path,) = tmp_path.iterdir()
    assert pd.read_parquet(path).equals(before)


@pytest.mark.parametrize(
    ("said", "message"),
    [
        ({"first": "2025-02-01"}, "--from must not be after 2025-01-03"),
        ({"group": "wind"}, "no group 'wind'"),
        ({"groups": SOLAR, "place": None, "group": "default"}, "default has no place"),
        ({"known": ["series"], "weather": {"variables": {"series": "rain"}}}, "cannot be named"),
        (
            {
                "last": "2025-12-31",
                "weather": {"places": {f"{n}": [1, n / 20] for n in range(2000)}},
            },
            "takes 10457 calls",
        ),
    ],
)
def test_a_mistake_is_named_before_any_call(said, message, write, server):
    with pytest.raises(SettingsError, match=message):
        write(**said)
    assert not server.queries


def test_the_file_gives_finer_readings_the_run_that_was_out_at_each_origin(write, tmp_path):
    write(last="2025-01-10", name="weather.csv")
    times = pd.date_range("2025-01-02", "2025-01-08", freq="30min", tz="UTC")
    examples = foreband.training_examples(
        pd.DataFrame({"load": 5.0 + times.hour + times.day % 3}, times),
        covariates=tmp_path / "weather.csv",
        known="temperature_2m",
        horizon=48,
    )
    (origin,) = (examples.times == pd.Timestamp("2025-01-06T01:00Z")).nonzero()[0]
    ahead = examples.inputs["covariates"][origin, 0, 0, -48:]
    # The server's values are 50, plus 100 for each hour of the day and 10,000 for each day of lead.
    assert ahead[:3].tolist() == [10_200, 10_250, 10_300]
    assert ahead[-1] == 20_150
