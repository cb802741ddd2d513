"""The demo's data, which ships inside packages that Foreband depends on."""

import pandas as pd

from foreband.schemas.settings import Settings
from foreband.tables import ReadOptions, Table, from_frame


def electricity_demand() -> tuple[Table, Settings]:
    """Half-hourly demand in England and Wales in summer 2000 (Taylor, 2003), from pmdarima."""
    from pmdarima.datasets import load_taylor

    demand = load_taylor()
    times = pd.date_range("2000-06-05", periods=len(demand), freq="30min", tz="Europe/London")
    settings = Settings(step="30min", horizon=48, timezone="Europe/London", country="GB", unit="MW")
    return from_frame(pd.DataFrame({"england-wales": demand}, times), ReadOptions()), settings


def water_flow() -> tuple[Table, Settings]:
    """Hourly flow in an Italian water main (Tecnojest s.r.l.), from River."""
    from river.datasets import WaterFlow

    flows = {features["Time"].isoformat(): flow for features, flow in WaterFlow()}
    frame = pd.DataFrame({"time": list(flows), "water-main": list(flows.values())})
    return from_frame(frame, ReadOptions()), Settings(step="1h", timezone="Europe/Rome", unit="l/s")
