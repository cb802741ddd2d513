"""The costs in docs/decomposers.md: `python -m benchmarks.decomposers DATA_FOLDER`."""

import argparse
import time
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.tasks import AGAINST_PEERS
from foreband.inference.decomposers import KINDS, compensator_of, method_of
from foreband.schemas.manifest import Compensator, Decomposer
from foreband.stream.core.ensemble.residual_history import KEPT

ORIGINS, SPAN, HORIZON = 200, 168, 24


def milliseconds(run, windows):
    """Of CPU for each window. A first call, which is not counted, compiles the method."""
    run(windows[:1])
    began = time.process_time()
    run(windows)
    return 1000 * (time.process_time() - began) / len(windows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    table, *_ = AGAINST_PEERS["price-germany"].load(parser.parse_args().folder)
    windows = sliding_window_view(table.readings["value"].to_numpy(), SPAN)[-ORIGINS:]
    windows = (windows - windows.mean(axis=1, keepdims=True)) / windows.std(axis=1, keepdims=True)
    for kind in KINDS:
        method = method_of(Decomposer(kind, kind, {"period": 24} if kind == "stl" else {}))
        cost = milliseconds(lambda some, method=method: method.run(some, HORIZON), windows)
        print(f"{kind}: {cost:.2f} ms")

    error_forecaster = compensator_of(Compensator("emd-arima"))
    noise = np.random.default_rng(0).normal(size=2000 + KEPT)
    errors = sliding_window_view(noise[:-1], KEPT)
    cost = milliseconds(lambda some: [error_forecaster(each, HORIZON) for each in some], errors)
    left = noise[KEPT:] - [error_forecaster(each, 1)[0] for each in errors]
    harm = np.linalg.norm(left) / np.linalg.norm(noise[KEPT:])
    print(f"emd-arima: {cost:.2f} ms; on white noise its plain sum multiplies RMSE by {harm:.2f}")


if __name__ == "__main__":
    main()
