"""A user's folder, with a small simulated file under each name that the manual uses."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from foreband.schemas.step import DAY
from foreband.stream.encoding.alerts import alert
from tests.docs.shown import code_in
from tests.processes import is_forking, run_python
from tests.stream.piping import START, load


def load_table():
    times = pd.date_range("2024-12-08", "2025-01-05", freq="h", tz="UTC", name="timestamp")
    temperature = np.random.default_rng(1).normal(10, 4, len(times))
    return pd.DataFrame(
        {"demand": load(len(times)) - temperature, "temperature": temperature}, times
    )


def prices(names, times):
    steps = np.random.default_rng(len(names)).standard_t(5, (len(times), len(names) + 1))
    paths = 50 * np.exp(0.01 * (steps[:, 1:] + steps[:, :1]).cumsum(axis=0))
    return pd.DataFrame(paths, times.rename("timestamp"), names)


def bars(times, prefix=""):
    close = prices(["close"], times)["close"]
    opening = close.shift().bfill() * np.random.default_rng(3).lognormal(0, 0.004, len(times))
    ends = pd.DataFrame({"open": opening, "close": close})
    more = {"high": 1.01 * ends.max(axis=1), "low": 0.99 * ends.min(axis=1)}
    return ends.assign(**more, volume=(1000 * close / opening).round()).add_prefix(prefix)


def study_tables():
    """By the names under which each is used."""
    random, days = np.random.default_rng(2), pd.bdate_range("2020-04-01", "2021-03-31")
    goods = ["crude_brent", "copper", "gold", "wheat", "oil", "cpi"]
    places = pd.MultiIndex.from_product([list("ABCDEFGHIJKLMNOPQRST"), [2007, 2019]])
    wealth = random.normal(size=(len(places), 1)) + 0.5 * random.normal(size=(len(places), 3))
    words = [";".join(random.choice(list("abcdef"), 2, replace=False)) for _ in range(80)]
    papers = {"keywords": words, "authors": words[::-1], "cited": random.integers(0, 50, 80)}
    wind = pd.date_range("2020-01-01", periods=144 * 125, freq="10min", tz="UTC")
    return {
        "oil.csv oil_spot_daily.csv": prices(["brent"], pd.bdate_range("2014-01", "2015-07")),
        "prices.csv commodities_worldbank_monthly.csv": prices(
            goods, pd.date_range("2003-01", periods=200, freq="MS")
        ),
        "copper.csv": bars(days),
        "futures_ohlc_daily.csv": bars(days, "crude_").join(bars(days, "copper_")),
        "stocks.csv": pd.concat({name: bars(days) for name in "AB"}, names=["ticker"]),
        "countries.csv gapminder.csv": pd.DataFrame(
            wealth, places.set_names(["country", "year"]), ["life", "income", "co2"]
        ),
        "papers.csv": pd.DataFrame(papers, pd.Index(random.integers(2005, 2019, 80), name="year")),
        "solar_wind_plants_10min.csv.gz": prices(["eo_1"], wind),
        "load_pjm_10zones_hourly.csv.gz": load_table(),
    }


def alerts():
    weeks = np.random.default_rng(4).integers(0, 50, 60).tolist()
    return [
        alert("default", f"feeder-{n % 7}", START + 7 * DAY * week, "drift", signal="loss")
        for n, week in enumerate(weeks)
    ]


def published():
    """Hourly forecasts of the last week of `load_table`, as `--out` writes them."""
    demand = load_table()["demand"][-168:]
    median = demand.to_numpy() + np.random.default_rng(5).normal(0, 2, len(demand))
    times = {"issued_at": demand.index - pd.Timedelta(hours=1), "target_time": demand.index}
    quantiles = {"q0.05": median - 3, "q0.5": median, "q0.95": median + 3}
    return pd.DataFrame({"series": "demand", **times, "horizon": 1, **quantiles})


def lay_out(folder):
    for name in ("load.csv", "export.csv"):
        load_table().to_csv(folder / name)
    load_table()["temperature"][::3].rename("temperature_2m").to_csv(folder / "weather.csv")
    published().to_parquet(folder / "forecasts.parquet")
    (load_table()["demand"] + 5).to_csv(folder / "vendor.csv")
    (folder / "events.csv").write_text(code_in("csv")["events-1"])
    limit = load_table()["demand"].quantile(0.98)
    (folder / "capacities.csv").write_text(f"series,capacity\ndemand,{limit:.0f}\n")
    band = prices(["low"], pd.date_range("2005-01", periods=240, freq="MS"))
    band.assign(high=1.1 * band["low"] + np.arange(240) % 3).to_csv(folder / "months.csv")
    reading = {"series": "feeder-7", "time": "2026-03-01T12:00:00Z", "value": 412.5}
    (folder / "readings.jsonl").write_text(json.dumps(reading))
    for text in (*code_in("toml").values(), *code_in("python").values()):
        if named := re.match(r"# (\w+\.(toml|py))", text):
            (folder / named[1]).write_text(text)
    for names, table in study_tables().items():
        for name in names.split():
            table.to_csv(folder / name)
    (folder / "alerts.jsonl").write_bytes(b"\n".join(map(msgspec.json.encode, alerts())))


def environment(**settings):
    """With this Python's `foreband` first on the path, and one thread for each process."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    said = {f"FOREBAND_{name.upper()}": str(value) for name, value in settings.items()}
    return os.environ | said | {"PATH": path, "OMP_NUM_THREADS": "1", "no_proxy": "*"}


def type_in(line, folder, **settings):
    """What a line prints. It must succeed, with no traceback and no library's warning."""
    if is_forking() and re.fullmatch(r"""foreband [\w .,:/=%+'"-]*""", line):  # it needs no shell
        done = run_python(["-m", *shlex.split(line)], "", folder, environment(**settings))
    else:
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=folder,
            env=environment(**settings),
            capture_output=True,
            text=True,
            timeout=900,
        )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr and "Warning" not in done.stderr, done.stderr
    return done.stdout
