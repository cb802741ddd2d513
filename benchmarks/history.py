"""The figures in docs/history.md: `python -m benchmarks.history DATA_FOLDER SERIES [--gate]`.

It gives one worker a year of hourly history by `foreband replay`, and another by `foreband load`.
Each is timed until the worker has committed all of it, while a live series goes on reporting.
"""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from aiokafka import AIOKafkaProducer

from benchmarks.fleet import SETTINGS, Originals
from benchmarks.load import cpu_seconds
from foreband.inference import Repository
from foreband.local import Kafka
from tests.commands import command
from tests.system.harness import Deployment, reading

HOURS = 365 * 24


def write_history(originals, count, file):
    """Years of the real series, each a week later than the last of the same series."""
    wide = originals.table.tidy().set_index("timestamp").asfreq("1h").ffill().bfill()
    columns = {
        f"series-{n}": np.roll(wide.iloc[:, n % wide.shape[1]], -168 * (n // wide.shape[1]))[:HOURS]
        for n in range(count)
    }
    pd.DataFrame(columns, wide.index[:HOURS]).reset_index().to_parquet(file)


async def report_live(service, is_over):
    """Send a reading twice a second."""
    async with service.connection.started(AIOKafkaProducer) as producer:
        hour = 0
        while not is_over.is_set():
            _, key, value = reading("live", hour := hour + 1)
            await producer.send_and_wait(service.settings.topic("readings"), value, key)
            await asyncio.sleep(0.5)


def timed(service, name, file, count):
    worker = service.worker().ready()
    service.feed([reading("live", 0)])
    environment = os.environ | {
        f"FOREBAND_{key.upper()}": value if isinstance(value, str) else json.dumps(value)
        for key, value in service.said.items()
    }
    is_over = threading.Event()
    live = threading.Thread(target=lambda: asyncio.run(report_live(service, is_over)))
    live.start()

    def cpu():
        """Of the worker, and of the command once it has ended."""
        return cpu_seconds(worker.process.pid) + sum(os.times()[2:4])

    began, used = time.monotonic(), cpu()
    try:
        subprocess.run(command(name, file), env=environment, check=True)
        end = service.offsets()[0]
        while name == "replay" and service.offsets()[1] < end:
            time.sleep(0.5)
        spent = {"seconds": time.monotonic() - began, "CPU seconds": cpu() - used}
    finally:
        is_over.set()
        live.join()
    service.settle()
    sent, made = (
        [each.timestamp for each in service.records(topic) if each.key == b"live"][1:]
        for topic in ("readings", "forecasts")
    )
    assert len(sent) == len(made) and len(service.stored()) == count + 1
    delays = (np.array(made) - sent) / 1000
    return spent | {"live median s": np.median(delays), "live worst s": delays.max()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("series", type=int)
    parser.add_argument("--gate", action="store_true", help="Also issue schedules at 10:00.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps the model between runs.")
    given = parser.parse_args()
    task = SETTINGS["hourly"]
    extra = {"gate": ["10:00"], "horizon": 40} if given.gate else {}
    task = replace(task, settings=task.settings | extra)
    originals, found = Originals(given.data, task), {}
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        folder = Path(scratch)
        if not (repository := Repository(given.keep or folder / "models")).versions("default"):
            originals.train(repository)
        write_history(originals, given.series, file := folder / "history.parquet")
        said = {"model": "default", "horizon": originals.settings.horizon, "kafka": {}}
        said |= {"repository": str(repository.path)}
        with Kafka(folder / "kafka") as broker:
            for name in ("load", "replay"):
                with Deployment(broker, folder, **said | task.settings) as service:
                    found[name] = timed(service, name, file, given.series)
                print(name, found[name])
    ratio = {key: found["replay"][key] / found["load"][key] for key in ("seconds", "CPU seconds")}
    print(json.dumps({"series": given.series, **found, "replay / load": ratio}))


if __name__ == "__main__":
    main()
