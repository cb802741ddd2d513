"""Forecasting tasks on public tables. docs/benchmarks.md says where each table comes from."""

from dataclasses import dataclass, field

import pandas as pd

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import JobStarted, Promoted
from foreband.tables import ReadOptions, read_table
from foreband.training.data.history import parse_bounds


def read_series(path, targets, settings):
    """The table of the `targets`, which are parted by spaces, and of the settings' covariates."""
    options = ReadOptions(targets=tuple(targets.split()), known=settings.known, past=settings.past)
    return read_table(path, options)


def retraining_counts(result):
    """How many jobs a backtest with retraining started, and what became of their versions."""
    by = [event.by for event in result.events if isinstance(event, Promoted)]
    jobs = sum(isinstance(event, JobStarted) for event in result.events)
    return {"jobs": jobs, "promotions": by.count("gate"), "rollbacks": by.count("rollback")}


@dataclass(frozen=True)
class Task:
    file: str
    targets: str
    periods: str
    """The start of training, the start of the test, and its end, in UTC."""
    settings: dict = field(default_factory=dict)
    stride: int = 1
    """The peers were scored on every so many origins."""
    best_peer: float | None = None

    def load(self, folder):
        """The table, the settings, and the three bounds in milliseconds."""
        settings = ForecastSettings(**self.settings)
        bounds = parse_bounds(settings, *(f"{pd.Timestamp(t)}Z" for t in self.periods.split()))
        return read_series(folder / self.file, self.targets, settings), settings, bounds


FRANCE = {"horizon": 24, "timezone": "Europe/Paris", "country": "FR"}
PLANTS = {"horizon": 36, "timezone": "Europe/Paris", "min": 0}

AGAINST_PEERS = {
    "victoria": Task(
        "load_victoria_30min.csv.gz",
        "demand",
        "2012-01-01 2014-01-01 2014-12-31",
        {
            "horizon": 48,
            "timezone": "Australia/Melbourne",
            "country": "AU",
            "known": ("temperature", "holiday"),
        },
        stride=49,
        best_peer=0.01739,
    ),
    "france-2020": Task(
        "load_france_hourly.csv.gz",
        "consumption",
        "2016-01-01 2020-01-01 2021-01-01",
        FRANCE,
        stride=25,
        best_peer=0.009833,
    ),
    "pjm": Task(
        "load_pjm_10zones_hourly.csv.gz",
        "AEP COMED DAYTON DEOK DOM DUQ EKPC FE PJME PJMW",
        "2015-08-01 2017-08-01 2018-08-01",
        {"horizon": 24, "timezone": "America/New_York", "country": "US"},
        stride=73,
        best_peer=0.02371,
    ),
    "solar": Task(
        "solar_wind_plants_10min.csv.gz",
        "pv_3",
        "2020-01-01 2020-08-01 2021-01-01",
        PLANTS,
        stride=61,
        best_peer=0.18051,
    ),
    "price-germany": Task(
        "price_germany_dayahead_hourly.csv.gz",
        "price",
        "2013-01-01 2017-01-01 2017-12-31",
        {"horizon": 24, "country": "DE", "known": ("load_forecast", "pv_wind_forecast")},
        stride=25,
        best_peer=0.07189,
    ),
}
OTHERS = {
    "households": Task(
        "meters_nsw_10homes_30min.csv.gz",
        " ".join(f"meter_{number:02}" for number in range(1, 11)),
        "2013-03-01 2013-10-01 2014-01-01",
        {"horizon": 48, "country": "AU-NSW", "min": 0},
    ),
    "wind": Task(
        "solar_wind_plants_10min.csv.gz",
        "eo_1 eo_3 eo_4",
        "2020-01-01 2020-08-01 2021-01-01",
        PLANTS,
    ),
    "brent": Task(
        "oil_spot_daily.csv", "brent", "1990-01-01 2016-01-01 2026-01-01", {"horizon": 5}
    ),
}
