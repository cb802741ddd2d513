"""The child process of benchmarks/compiling.py, which runs against either checkout's package.

For each step number on stdin, it forecasts that step of all series. It answers with the CPU seconds
spent within each kernel, the CPU seconds of the whole step, and the bytes of one series' state.
"""

import json
import sys
import time
from collections import Counter

import numpy as np
from numba.core.dispatcher import Dispatcher

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.features import fallback
from foreband.stream.core.forecaster import Forecaster

seconds = Counter()


def timed(kernel):
    def call(*arguments):
        began = time.thread_time()
        result = kernel(*arguments)
        seconds[kernel.__name__] += time.thread_time() - began
        return result

    return call


def time_compiled_kernels():
    for name, module in list(sys.modules.items()):
        for key, value in list(vars(module).items()) if name.startswith("foreband") else ():
            if isinstance(value, Dispatcher) and value.signatures:
                setattr(module, key, timed(value))


def main():
    times, values = (np.load(sys.argv[1])[name] for name in ("times", "values"))
    forecaster = Forecaster(ForecastSettings(**json.loads(sys.argv[2])))
    names = [str(n) for n in range(values.shape[1])]
    for step in map(int, sys.stdin):
        if step == 100:  # by now every kernel has been compiled
            time_compiled_kernels()
        seconds.clear()
        began = time.thread_time()
        observed = forecaster.observe(Readings.of(names, [times[step]] * len(names), values[step]))
        # The fallback's uncorrected forecast takes a model's place, so that one is corrected too.
        paths = observed.origins.fallback
        answer = fallback.quantiles(paths[..., 0], paths[..., 1], forecaster.plan.levels)
        forecaster.issue(observed, [ModelOutput("model:1", answer)])
        whole, arrays = time.thread_time() - began, forecaster.dump(names[0]).values()
        size = sum(len(data) for component in arrays for data in component.values())
        print(json.dumps([seconds, whole, size]), flush=True)


if __name__ == "__main__":
    main()
