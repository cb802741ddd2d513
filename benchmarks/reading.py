"""How fast tables are read, and in how much memory, for each shape that a fleet's file comes in.

    python -m benchmarks.reading DATA_FOLDER

The fleet is made of real hourly load: each series is a zone's, from another week on and scaled.
Each shape is written to a temporary folder, and read by a fresh process. Its peak memory includes
the interpreter, and for a DataFrame that too. A row is one series at one time, so a line of a wide
table counts for as many rows as it has series.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from foreband.tables import ReadOptions, from_frame, read_table

ZONE = "America/New_York"
LONG = {"series_column": "meter"}


def make_fleet(data, series, hours):
    """A long table sorted by series. Three decimals make nearly every value differ."""
    zones = pd.read_csv(data / "load_pjm_10zones_hourly.csv.gz", index_col=0, parse_dates=True)
    weather = pd.read_csv(data / "load_gefcom2014_hourly.csv.gz")["temperature"].to_numpy()
    scales = np.random.default_rng(0).uniform(0.5, 1.5, series)
    load = [
        np.resize(np.roll(zones.iloc[:, n % 10].to_numpy(), -168 * (n // 10)), hours) * scales[n]
        for n in range(series)
    ]
    times = pd.date_range(zones.index[0], periods=hours, freq="h")
    return pd.DataFrame(
        {
            "meter": pd.Categorical([f"meter-{n:04}" for n in range(series)]).repeat(hours),
            "time": times[np.tile(np.arange(hours), series)],
            "load": np.concatenate(load).round(3),
            "temperature": np.tile(np.resize(weather, hours), series),
        }
    )


def spelt(times, form="%Y-%m-%dT%H:%M:%SZ", zone="UTC"):
    codes, distinct = pd.factorize(times)
    return distinct.tz_convert(zone).strftime(form).take(codes)


def write_csv(frame, path, quoting="none", **spelling):
    table = pa.Table.from_pandas(frame.assign(time=spelt(frame["time"], **spelling)), None, False)
    with path.open("wb") as file:
        file.write(",".join(frame.columns).encode() + b"\n")
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        pyarrow.csv.write_csv(table, file, options)


def write_parquet(frame, path, **options):
    plain = frame.astype({"meter": str}) if "meter" in frame else frame
    plain.to_parquet(path, index=False, **options)


def write_each(frame, keys, path, write, suffix):
    path.mkdir()
    for key, part in frame.groupby(keys, observed=True):
        write(part, path / f"{key}{suffix}")


def by_series(frame, path, write, suffix):
    write_each(frame.drop(columns="meter"), frame["meter"], path, write, suffix)


def by_month(frame, path, write, suffix):
    write_each(frame, spelt(frame["time"], "%Y-%m"), path, write, suffix)


def wide(frame):
    return (
        frame.astype({"meter": str})
        .pivot(index="time", columns="meter", values="load")
        .reset_index()
    )


def one_series(frame):
    """The same values, a minute apart, so that no time repeats."""
    times = pd.date_range("2000", periods=len(frame), freq="min", tz="UTC")
    return pd.DataFrame({"time": times, "load": frame["load"].to_numpy()})


# Each shape: how to write the fleet to a path, and the options with which that is read.
SHAPES = {
    "long CSV, by series": (write_csv, LONG),
    "long CSV, by time": (lambda f, p: write_csv(f.sort_values(["time", "meter"]), p), LONG),
    "long CSV, shuffled": (lambda f, p: write_csv(f.sample(frac=1, random_state=0), p), LONG),
    "long CSV, offsets, quoted": (
        lambda f, p: write_csv(f, p, "needed", form="%Y-%m-%dT%H:%M:%S%z", zone=ZONE),
        LONG,
    ),
    "long CSV, local times": (
        lambda f, p: write_csv(f, p, form="%Y-%m-%d %H:%M", zone=ZONE),
        LONG | {"timezone": ZONE},
    ),
    "long CSV, a covariate": (write_csv, LONG | {"known": ("temperature",)}),
    "wide CSV": (lambda f, p: write_csv(wide(f), p), {}),
    "CSV of one series": (lambda f, p: write_csv(one_series(f), p), {}),
    "long Parquet": (write_parquet, LONG),
    "wide Parquet": (lambda f, p: write_parquet(wide(f), p), {}),
    "a CSV for each series": (
        lambda f, p: by_series(f, p, write_csv, ".csv"),
        {"series_column": "file"},
    ),
    "a long CSV for each month": (lambda f, p: by_month(f, p, write_csv, ".csv"), LONG),
    "a wide CSV for each month": (lambda f, p: by_month(wide(f), p, write_csv, ".csv"), {}),
    "Parquet partitioned by series": (
        lambda f, p: write_parquet(f, p, partition_cols=["meter"], max_partitions=len(f)),
        LONG,
    ),
    "long DataFrame": (write_parquet, LONG),
    "wide DataFrame": (lambda f, p: write_parquet(wide(f), p), {}),
}


def peak_megabytes():
    """Of this process alone. `getrusage` would count the parent's, from before the fork."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measure(shape, path):
    options = ReadOptions(**SHAPES[shape][1])
    frame = pd.read_parquet(path) if "DataFrame" in shape else None
    wall, cpu = time.perf_counter(), time.process_time()
    table = read_table(path, options) if frame is None else from_frame(frame, options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    rows, peak = len(table.readings), peak_megabytes()
    kept = sum(part.memory_usage(deep=True).sum() for part in (table.readings, table.covariates))
    return {
        "rows": rows,
        "sum": table.readings["value"].sum(),
        "million rows/s": rows / wall / 1e6,
        "million rows/CPU s": rows / cpu / 1e6,
        "peak MB": peak,
        "table MB": kept / 1e6,
    }


def run(shape, fleet):
    write, options = SHAPES[shape]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fleet"
        write(fleet if "known" in options else fleet.drop(columns="temperature"), path)
        command = [sys.executable, "-m", "benchmarks.reading", str(path), "--measure", shape]
        result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    if result.pop("rows") != len(fleet) or not np.isclose(result.pop("sum"), fleet["load"].sum()):
        raise SystemExit(f"{shape}: what was read is not what was written")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of public tables")
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--hours", type=int, default=8760)
    parser.add_argument("--only", default="", help="a pattern for the names of the shapes")
    parser.add_argument("--measure", choices=SHAPES, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure, arguments.data)))
        return
    fleet = make_fleet(arguments.data, arguments.series, arguments.hours)
    print(f"{len(fleet):,} rows")
    for shape in filter(re.compile(arguments.only).search, SHAPES):
        figures = (
            f"{value:.{0 if 'MB' in name else 2}f} {name}"
            for name, value in run(shape, fleet).items()
        )
        print(f"{shape:<30}", ", ".join(figures), flush=True)


if __name__ == "__main__":
    main()
