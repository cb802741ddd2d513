"""Runs a backtest's shards on threads of this process.

Threads are enough, since the core's kernels, ONNX Runtime and numpy release the GIL. They start at
once, share the compiled code and the model, and need no `__main__` guard in the caller's script.
"""

import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

from foreband.evaluation.parallel.job import Job, Outcome, Outcomes, Task, run_task, submitted
from foreband.inference import OnnxBackend
from foreband.training.recipe import Progress

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Threads:
    """A `Pool` of `count` threads, or of one for each core that this process may use."""

    def __init__(self, count: int | None) -> None:
        self._count = count

    def run(self, job: Job, tasks: Iterable[Task], progress: Progress) -> Outcomes:
        """Yield the outcome of each task, in the order of the tasks.

        `progress` is called from the threads, with each share of the job that has been done.
        """

        def work(task: Task, progress: Progress) -> Outcome:
            return run_task(job, task, backend, progress)

        with closing(OnnxBackend()) as backend:
            yield from in_threads(work, tasks, self._count, progress)


def in_threads(
    work: Callable[[_Task, Progress], _Result],
    tasks: Iterable[_Task],
    count: int | None,
    progress: Progress,
) -> Generator[_Result, None, None]:
    """Call `work` for each task on `count` threads, and yield the results in order.

    If `count` is None, there is a thread for each core. `work` should call the progress function
    that it is given often: once a task has failed or the generator is closed, that call cancels the
    work.
    """
    threads, stopped = count or _cores(), threading.Event()
    if threads == 1:
        yield from (work(task, progress) for task in tasks)
        return

    def report_or_cancel(share: float) -> None:
        # A thread cannot be interrupted, so it checks for a stop after each batch.
        if stopped.is_set():
            raise CancelledError
        progress(share)

    def submit(task: _Task) -> Future[_Result]:
        return executor.submit(work, task, report_or_cancel)

    executor = ThreadPoolExecutor(threads, "shard")
    try:
        for _, future in submitted(submit, tasks, lambda: threads):
            yield future.result()
    finally:
        stopped.set()
        executor.shutdown(cancel_futures=True)


def _cores() -> int:
    """Return the number of cores that this process may use."""
    try:
        from joblib import cpu_count  # unlike that of os, it heeds a container's quota
    except ModuleNotFoundError:  # it comes with the extra `train`
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    return int(cpu_count())
