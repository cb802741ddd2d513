"""Runs a backtest's shards on a Dask cluster.

The workers need the same release of Foreband. They need no shared disk, since the data and the
models' graphs are sent to them.
"""

import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from foreband.evaluation.parallel.job import Job, Outcome, Outcomes, Task, run_task, submitted
from foreband.inference import ModelVersion, OnnxBackend
from foreband.inference.repository import GRAPH
from foreband.schemas.errors import ForebandError, SettingsError
from foreband.training.recipe import Progress

_WORKER_SECONDS = 60
"""The longest wait for the first worker of a cluster."""


@dataclass(frozen=True)
class _JobWithGraphs:
    """A job, with the content of each model's ONNX file by its folder, for the workers."""

    job: Job
    graphs: dict[Path, bytes]


@contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    """Connect to the Dask scheduler at `address`, and disconnect when the block ends.

    Raises `SettingsError` if Dask is not installed, the scheduler cannot be reached or has no
    workers, or a worker lacks this release of Foreband.
    """
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise SettingsError(
            '--scheduler needs Dask; run pip install ".[dask]" in a clone'
        ) from None
    try:
        client: Any = Client(address, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise SettingsError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        _check_workers(client, address)
        yield Cluster(client)


class Cluster:
    """A `Pool` that runs a shard on each thread of the workers of a Dask `client`."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def run(self, job: Job, tasks: Iterable[Task], progress: Progress) -> Outcomes:
        """Yield the outcome of each task, in the order of the tasks.

        `progress` is told each task's share of the job once it is done. Raises `ForebandError` if
        the cluster fails, or if a shard keeps killing its workers.
        """
        from distributed import KilledWorker

        client = self._client
        graphs = {
            model.path: (model.path / GRAPH).read_bytes()
            for each in job.models.values()
            for model in (each.champion, *each.members.values())
            if isinstance(model, ModelVersion)
        }
        # As a task, it is sent once, and the scheduler can give it to a worker that comes later.
        sent = client.submit(_JobWithGraphs, job, graphs, pure=False)

        def submit(task: Task) -> Any:
            return client.submit(_run_remotely, sent, task, pure=False)

        try:
            for task, future in submitted(submit, tasks, lambda: sum(client.nthreads().values())):
                yield future.result()
                progress(task.share)
        except KilledWorker:
            raise ForebandError(
                "one Dask worker after another died on a shard; see their logs, and give each "
                "thread more memory"
            ) from None
        except (OSError, CancelledError) as error:
            raise ForebandError(f"the Dask cluster failed: {error}") from None


def _check_workers(client: Any, address: str) -> None:
    """Wait for a worker, and raise `SettingsError` unless all have this release of Foreband."""
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise SettingsError(f"the Dask scheduler at {address} has no workers") from None
    ours = _release()
    for worker, theirs in client.run(metadata.version, "foreband", on_error="return").items():
        if theirs != ours:
            found = f"Foreband {theirs}" if isinstance(theirs, str) else "no Foreband"
            raise SettingsError(f"the Dask worker {worker} has {found}; install {ours} there")


def _release() -> str:
    return metadata.version("foreband")


def _run_remotely(sent: _JobWithGraphs, task: Task) -> Outcome:
    """Run one task on a worker, with the models' graphs written to a temporary folder."""
    with tempfile.TemporaryDirectory() as scratch, closing(OnnxBackend()) as backend:
        folders = {path: Path(scratch, str(n)) for n, path in enumerate(sent.graphs)}
        for path, folder in folders.items():
            folder.mkdir()
            (folder / GRAPH).write_bytes(sent.graphs[path])
        models = {
            name: each.with_versions(lambda model: replace(model, path=folders[model.path]))
            for name, each in sent.job.models.items()
        }
        return run_task(replace(sent.job, models=models), task, backend)
