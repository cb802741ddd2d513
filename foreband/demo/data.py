"""The series that the demo replays. Their data ships inside packages that Foreband depends on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from foreband.schemas.settings import Settings
from foreband.tables import ReadOptions, Table, from_frame

_DAY = pd.Timedelta(days=1)
_TRAINING_DAYS = 28
_SPIKE_DAY, _STUCK_DAY, _SOLAR_DAY = 30, 32, 49
"""The days, counted from the first reading, on which the two faults and the drift begin."""
_SOLAR_MW_A_DAY, _SOLAR_DAYS = 2000, 10
"""The daily growth of the solar power, and for how many days it grows."""


@dataclass(frozen=True)
class Scenario:
    """The readings that the demo replays, with the faults and the drift injected into them."""

    table: Table
    """The readings to send, including the injected changes."""
    settings: Settings
    live_from: pd.Timestamp
    """The time from which the replay is paced. Earlier readings are sent at once, as warm-up."""
    untouched: str
    """The name of the series that has nothing injected. Coverage is measured on it."""
    about: str
    """A description of the series, which is printed at the start."""
    injections: dict[pd.Timestamp, str]
    """The message to print for each injected change, by the time at which it begins."""
    training: Table | None = None
    """The history on which the first model is trained, or None to use only the fallback."""


def electricity_demand() -> Scenario:
    """Return the main scenario: electricity demand, with a faulty copy and a drifting copy.

    The data is half-hourly demand in England and Wales in summer 2000 (Taylor 2003), from pmdarima.
    """
    from pmdarima.datasets import load_taylor

    values = load_taylor()
    times = pd.date_range("2000-06-05", periods=len(values), freq="30min", tz="Europe/London")
    demand, start = pd.Series(values, times, float), times[0]
    faulty, faults = _with_faults(demand, start + _SPIKE_DAY * _DAY, start + _STUCK_DAY * _DAY)
    solar_from, live_from = start + _SOLAR_DAY * _DAY, start + _TRAINING_DAYS * _DAY
    frame = pd.DataFrame(
        {
            "england-wales": demand,
            "faulty-meter": faulty,
            "new-solar": _less_solar(demand, solar_from),
        }
    )
    drift = (
        f"drift in new-solar: for {_SOLAR_DAYS} days, {_SOLAR_MW_A_DAY} MW more solar power each "
        "day hollows out its midday."
    )
    return Scenario(
        # The warm-up is only one window. The model errs less on rows that it was trained on, so
        # more of them would calibrate the intervals too narrow.
        table=from_frame(frame[times >= live_from - 7 * _DAY], ReadOptions()),
        settings=Settings(
            step="30min",
            horizon=48,
            timezone="Europe/London",
            country="GB",
            unit="MW",
            capacity=39_500,
        ),
        live_from=live_from,
        untouched="england-wales",
        about="england-wales is real demand in summer 2000. The demo injects faults into one copy "
        "of it, faulty-meter, and a drift into another, new-solar.",
        injections=faults | {solar_from: drift},
        training=from_frame(frame.loc[times < live_from, ["england-wales"]], ReadOptions()),
    )


def water_flow() -> Scenario:
    """Return the scenario that needs no training: the flow in a water main, with a faulty copy.

    The data is hourly flow in an Italian pipeline (Tecnojest s.r.l.), from River.
    """
    from river.datasets import WaterFlow

    flows = {features["Time"]: flow for features, flow in WaterFlow()}
    flow = pd.Series(flows.values(), pd.to_datetime(list(flows), utc=True), float)
    live_from = flow.index[0].ceil("D") + 21 * _DAY
    faulty, faults = _with_faults(flow, live_from + 2 * _DAY, live_from + 4 * _DAY)
    return Scenario(
        table=from_frame(pd.DataFrame({"water-main": flow, "faulty-meter": faulty}), ReadOptions()),
        settings=Settings(step="1h", timezone="Europe/Rome", unit="l/s"),
        live_from=live_from,
        untouched="water-main",
        about="water-main is the real flow in a pipe, with real incidents. The demo injects faults "
        "into a copy of it, faulty-meter.",
        injections=faults,
    )


def _with_faults(
    clean: pd.Series, spike_day: pd.Timestamp, stuck_day: pd.Timestamp
) -> tuple[pd.Series, dict[pd.Timestamp, str]]:
    """Return a copy of a series with a spike and a stuck stretch, and a message for each."""
    faulty, spike, stuck = clean.copy(), spike_day + _DAY / 2, stuck_day + _DAY / 4
    faulty[spike] *= 10
    faulty[stuck : stuck + 1.5 * _DAY] = clean[stuck]
    return faulty, {
        spike: "fault in faulty-meter: one reading is ten times too high.",
        stuck: "fault in faulty-meter: it repeats this reading for 36 hours.",
    }


def _less_solar(demand: pd.Series, start: pd.Timestamp) -> pd.Series:
    """Subtract solar power that peaks at 13:00, lasts 14 hours a day, and grows from `start`."""
    days = ((demand.index - start) / _DAY).to_numpy()
    from_peak = days % 1 * 24 - 13
    sun = np.where(abs(from_peak) < 7, np.cos(from_peak / 14 * np.pi) ** 2, 0)
    return demand - sun * days.clip(0, _SOLAR_DAYS) * _SOLAR_MW_A_DAY
