"""From a file or a DataFrame to a `Table`."""

from pathlib import Path

import pandas as pd

from foreband.schemas.step import Step
from foreband.tables.options import ReadOptions
from foreband.tables.table import Table


def read_table(path: str | Path, options: ReadOptions) -> Table:
    parquet = str(path).endswith(".parquet")
    return from_frame(pd.read_parquet(path) if parquet else pd.read_csv(path), options)


def parse_time(text: str, timezone: str = "UTC") -> pd.Timestamp:
    time = pd.Timestamp(text)
    return (time if time.tzinfo else time.tz_localize(timezone)).tz_convert("UTC")


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index()
    column = options.time or frame.columns[0]
    time = pd.to_datetime(frame[column])
    time = (time if time.dt.tz else time.dt.tz_localize(options.timezone)).dt.tz_convert("UTC")
    names = [*options.known, *options.past]
    targets = options.targets or [c for c in frame.select_dtypes("number") if c not in names]
    frame = frame.drop(columns=column).assign(time=time.dt.as_unit("ns"))
    readings = frame.melt("time", list(targets), "series").astype({"value": float})
    covariates = frame.melt("time", names, "name").dropna().astype({"value": float})
    covariates = covariates.assign(series=None, available_at=pd.NaT)
    seconds = int(time.diff().median().total_seconds())
    step = options.step or ("1mo" if seconds > 27 * 86400 else str(Step.parse(f"{seconds}s")))
    if step == "1d" and (time.dt.tz_convert(options.timezone).dt.dayofweek > 4).mean() < 0.1:
        step = "1bd"
    return Table(
        readings[["series", "time", "value"]].sort_values(["time", "series"], ignore_index=True),
        covariates[["series", "time", "available_at", "name", "value"]],
        step,
        "0s",
        [("step", step)],
    )
