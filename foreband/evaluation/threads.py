"""Shards on this machine's cores.

Threads are enough, since the core's kernels, ONNX Runtime and numpy release the GIL. They start at
once, share the compiled code and the model, and need no `__main__` guard in the caller's script.
"""

import threading
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing

from foreband.evaluation.job import Job, Outcome, Outcomes, Task, run_task, submitted
from foreband.inference import OnnxBackend
from foreband.training.recipe import Progress


class Threads:
    """A `Pool` of `count` threads, or of one for each core that this process may use."""

    def __init__(self, count: int | None) -> None:
        self._count = count

    def run(self, job: Job, tasks: Iterable[Task], progress: Progress) -> Outcomes:
        count, stopped = self._count or _cores(), threading.Event()
        backend, executor = OnnxBackend(), ThreadPoolExecutor(count, "shard")

        def go_on(share: float) -> None:
            # A thread cannot be interrupted, so it looks after each batch.
            if stopped.is_set():
                raise CancelledError
            progress(share)

        def submit(task: Task) -> Future[Outcome]:
            return executor.submit(run_task, job, task, backend, go_on)

        with closing(backend):
            if count == 1:
                yield from (run_task(job, task, backend, progress) for task in tasks)
                return
            try:
                for _, future in submitted(submit, tasks, lambda: count):
                    yield future.result()
            finally:
                stopped.set()
                executor.shutdown(cancel_futures=True)


def _cores() -> int:
    from joblib import cpu_count  # unlike that of os, it heeds a container's quota

    return int(cpu_count())
