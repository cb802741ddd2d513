"""Shards on a Dask cluster. Its workers need Foreband, and no disk in common with anyone."""

import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from foreband.evaluation.parallel.job import Job, Outcome, Outcomes, Task, run_task, submitted
from foreband.inference import OnnxBackend
from foreband.inference.repository import GRAPH
from foreband.schemas.errors import ForebandError, SettingsError
from foreband.training.recipe import Progress

_WORKER_SECONDS = 60
"""How long a cluster may take to bring up its first worker."""


@dataclass(frozen=True)
class _Parcel:
    """A job with its models' graphs, by recipe."""

    job: Job
    graphs: dict[str, bytes]


@contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    """Raises SettingsError unless the scheduler answers, and its workers have this release."""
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
    """A `Pool` with as many threads as the workers have."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def run(self, job: Job, tasks: Iterable[Task], progress: Progress) -> Outcomes:
        from distributed import KilledWorker

        client = self._client
        graphs = {name: (m.path / GRAPH).read_bytes() for name, m in job.models.items() if m}
        # As a task, it is sent once, and the scheduler can give it to a worker that comes later.
        parcel = client.submit(_Parcel, job, graphs, pure=False)

        def submit(task: Task) -> Any:
            return client.submit(_run_remotely, parcel, task, pure=False)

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


def _run_remotely(parcel: _Parcel, task: Task) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch, closing(OnnxBackend()) as backend:
        models = dict(parcel.job.models)
        for name, model in parcel.job.models.items():
            if model:
                (folder := Path(scratch, model.name)).mkdir()
                (folder / GRAPH).write_bytes(parcel.graphs[name])
                models[name] = replace(model, path=folder)
        return run_task(replace(parcel.job, models=models), task, backend)
