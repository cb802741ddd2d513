"""Two jobs as operators do them: `python -m benchmarks.operational DATA_FOLDER [TASK ...]`.

docs/benchmarks.md gives the protocols.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import foreband
from benchmarks.published import COVERAGES, DECILES
from foreband.evaluation.backtest.run import run_backtest
from foreband.methods.scores import pinball
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY
from foreband.tables import ReadOptions, read_table

WINDS = ("u10", "v10", "u100", "v100")
WIND = ForecastSettings(horizon=24, known=WINDS, min=0, max=1, coverages=COVERAGES)
WIND_DAYS = 180
LIGHTGBM = {False: 0.0441, True: 0.0408}
"""The recorded loss of an untuned LightGBM on the wind farms, in the test and earlier."""


def wind_farms(folder):
    """A row for each farm and hour, with its power as `value` and its own wind forecasts."""
    wide = pd.read_csv(folder / "wind_gefcom2014_hourly.csv.gz")
    wide["timestamp"] = pd.to_datetime(wide["timestamp"], utc=True)
    farms = [name for name in wide if name.startswith("farm_")]
    return pd.concat(
        wide[["timestamp"]].assign(
            series=farm, value=wide[farm], **{name: wide[f"{name}_{farm}"] for name in WINDS}
        )
        for farm in farms
    ).sort_values("timestamp", kind="stable", ignore_index=True)


def table_of(frame, settings):
    """A frame with the columns `series` and `value`, read as a file would be."""
    options = ReadOptions(("value",), settings.known, series_column="series", label="start")
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_parquet(path := Path(scratch, "long.parquet"))
        return read_table(path, options)


def midnight_loss(result):
    """The deciles' mean pinball loss, of the forecasts that were issued at midnight."""
    chosen = result.first.times[:, 0] % DAY == 0
    return np.nanmean(pinball(result.first.quantiles[chosen], result.actual[chosen], DECILES))


def wind(folder, earlier):
    frame = wind_farms(folder)
    last = frame["timestamp"].max().value // 10**6 - earlier * WIND_DAYS * DAY
    bounds = None, last - WIND_DAYS * DAY, last + 1
    result = run_backtest(table_of(frame, WIND), WIND, ["default"], *bounds, sharded=False)
    loss = midnight_loss(result)
    return f"pinball {loss:.5f} = {loss / LIGHTGBM[earlier]:.3f} x LightGBM"


def spain(folder, earlier, known=()):
    frame = pd.read_csv(folder / "load_spain_hourly.csv.gz", index_col=0, parse_dates=True)
    year = 2018 - earlier
    result = foreband.backtest(
        frame,
        target="load",
        known=known,
        gate="10:00",
        horizon=39,
        timezone="Europe/Madrid",
        country="ES",
        test_from=f"{year}-01-01T00:00Z",
        test_to=f"{year + 1}-01-01T00:00Z",
    )
    rows = result.forecasts
    both = frame.reindex(rows["target_time"]).assign(ours=rows["q0.5"].to_numpy()).dropna()
    ours, theirs = (abs(both[name] - both["load"]).mean() for name in ("ours", "operator_forecast"))
    return f"MAE {ours:.1f} = {ours / theirs:.3f} x the operator's"


TASKS = {
    "wind/gefcom2014": wind,
    "operator/spain": spain,
    "operator/spain-informed": partial(spain, known=("operator_forecast",)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("--earlier", action="store_true", help="score the stretch to tune on")
    given = parser.parse_intermixed_args()
    for name in given.tasks or TASKS:
        print(f"{name}:", TASKS[name](given.folder, given.earlier), flush=True)


if __name__ == "__main__":
    main()
