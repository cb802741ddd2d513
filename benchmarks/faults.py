"""A long seeded run of faults against real Kafka and Triton, compared with an unbroken run.

    python -m benchmarks.faults --faults 100 --seed 1

It prints its counts as JSON, and exits with 1 if any forecast or state differs.
"""

import argparse
import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from foreband.local import Kafka, Triton
from tests.system.harness import Deployment
from tests.system.storm import Storm

WEIGHTS = {
    "kill": 5,
    "terminate": 2,
    "join": 3,
    "freeze": 3,
    "fence": 3,
    "rebalance": 3,
    "rebalance_in_restore": 2,
    "restart_broker": 0.5,
    "kill_broker": 0.5,
}
MOST_WORKERS = 3


def run(folder, faults, seed):
    with Kafka(folder / "kafka") as broker, Triton(folder / "models") as triton:
        # A missed deadline changes the model's answers, and with them the run to compare with.
        said = {"triton": triton.address, "inference": {"deadline_seconds": 60}}
        with Deployment(broker, folder, **said) as service:
            with Storm(service, broker, seed) as storm:
                for number in range(1, faults + 1):
                    fault = choose(storm)
                    print(f"{time.strftime('%X')} {number:3} {fault}", flush=True)
                    storm.strike(fault)
            service.settle()
            counts = service.compare(storm.records)
            written = service.records("forecasts", isolation_level="read_uncommitted")
            return {
                "faults": dict(storm.struck),
                "readings": len(storm.records),
                "compacted": storm.is_compacted(),
                "aborted forecasts": len(written) - counts["forecasts"],
                **counts,
            }


def choose(storm):
    full = len(storm.workers) >= MOST_WORKERS
    names = [name for name in WEIGHTS if not (full and name in ("join", "rebalance_in_restore"))]
    return storm.random.choices(names, [WEIGHTS[name] for name in names])[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        counts = run(Path(folder), arguments.faults, arguments.seed)
    print(json.dumps(counts, indent=2))
    return any(counts[name] for name in ("missing", "repeated", "different", "different states"))


if __name__ == "__main__":
    sys.exit(main())
