"""Running a training job in a child process, which reads an `Order` and prints a `JobEnded`.

The child publishes under a file lock, and only if no version has appeared since the job was
requested. So a job may be run again after a crash, or by two retrainers at once, and still give one
version.
"""

import asyncio
import os
import sys
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
from filelock import FileLock
from pydantic import SecretStr

from foreband.inference import ModelVersion, Repository
from foreband.schemas.errors import DataError, ForebandError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import JobEnded, JobStarted
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.tables import ReadOptions, Table, read_table
from foreband.training.data.history import History
from foreband.training.default.default_recipe import on_device
from foreband.training.recipes.assembly import find_recipe
from foreband.training.retraining.job import retrain, settings_like, span, template
from foreband.training.retraining.topic_history import read_history
from foreband.training.retraining.trigger import enough_history
from foreband.training.train import train

_ATTEMPTS = 3
"""The number of times that a job is started before a dying process counts as its failure."""


@dataclass(frozen=True)
class HistoryFile:
    """A file that jobs read their history from, in place of the readings topic.

    Each job reads it afresh, with any files of covariates. The model's settings override the
    covariates' names, the time zone, the step and `cumulative` in `options`.
    """

    path: str
    options: ReadOptions


class Order(msgspec.Struct):
    """Everything that the child process needs to run one job, sent as JSON on its stdin."""

    settings: dict[str, object]
    """The `Settings` that the user set explicitly."""
    repository: str
    """The path of the model repository."""
    group: str
    """The name of the group whose settings the model is trained with."""
    job: JobStarted
    champion: int | None
    """The version that is serving, if any."""
    file: HistoryFile | None
    """The source of the history, or None for the readings topic."""


async def run_job(order: Order) -> JobEnded:
    """Run the job in a child process, and return the event that says how it ended.

    A process that dies is started again, up to `_ATTEMPTS` times in all. Cancelling this coroutine
    kills the process.
    """
    for _ in range(_ATTEMPTS):
        pipe = asyncio.subprocess.PIPE
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, start_new_session=True
        )
        assert child.stdin and child.stdout
        try:
            # The order goes on stdin, not the command line, as the settings may hold passwords.
            child.stdin.write(msgspec.json.encode(order, enc_hook=_plain) + b"\n")
            answer = await child.stdout.read()
            if await child.wait() == 0:
                return msgspec.json.decode(answer.splitlines()[-1], type=JobEnded)
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()
            child.stdin.close()
    error = f"its process died {_ATTEMPTS} times, last with status {child.returncode}"
    return JobEnded(model=order.job.model, job=order.job.job, error=error)


def _plain(value: Path | SecretStr) -> str:
    return value.get_secret_value() if isinstance(value, SecretStr) else str(value)


def _version(order: Order) -> int:
    """Train and publish, unless another run of the job already has. Return the version."""
    everything, job = Settings.model_validate(order.settings), order.job
    repository = Repository(order.repository)
    with FileLock(repository.path / job.model / ".job.lock"):
        if (newest := max(repository.versions(job.model), default=0)) > job.after_version:
            return newest
        like = template(repository, job.model, order.champion)
        settings = settings_like(everything.group(order.group), like)
        bounds = span(job, everything.retraining)
        if order.file:
            table = _read_file(order.file, everything, settings)
        else:
            table = asyncio.run(read_history(everything, settings, *bounds))
        if not job.after_version:
            history = History(table, settings, *bounds)
            return train_first(history, everything.retraining, repository).version
        return retrain(
            table, settings, bounds, like, repository, everything.retraining.device
        ).version


def train_first(
    history: History, retraining: RetrainingSettings, repository: Repository
) -> ModelVersion:
    """Train and publish a model's first version, with the default recipe.

    Raises DataError if the longest series has under half of `enough_history`. That can happen
    because a file, or a topic with a short retention, may hold less than the workers have seen.
    Asking for only half leaves room for gaps.
    """
    settings = history.settings
    steps = history.without_excluded(history.steps())
    found = max(steps.groupby("series")["value"].count(), default=0)
    if found < (needed := enough_history(retraining, settings) // 2):
        raise DataError(
            f"too little history for a first version: a series needs {needed} readings at step "
            f"{settings.step}, and the longest has {found}"
        )
    recipe = on_device(find_recipe("default"), retraining.device)
    return train(history, recipe, repository, target=retraining.server)


def _read_file(file: HistoryFile, everything: Settings, settings: ForecastSettings) -> Table:
    """Read the history file, and keep the series of the groups that use this model."""
    known, past, zone, step = settings.known, settings.past, settings.timezone, settings.step
    options = replace(
        file.options,
        known=known,
        past=past,
        timezone=zone,
        step=step,
        cumulative=settings.cumulative,
        all_known=False,  # the workers would not supply covariates that their settings do not name
    )
    table, groups = read_table(file.path, options), Groups.of(everything)
    series = table.readings["series"]
    ours = [
        name
        for name in series.unique()
        if groups.settings[groups.group_of(name)].model == settings.model
    ]
    if not ours:
        raise DataError(f"{file.path} holds none of this model's series")
    return replace(table, readings=table.readings[series.isin(ours)])


def _end_with_parent() -> None:
    os.read(0, 1)  # returns when the pipe closes, however the parent ended
    os._exit(1)


def _main() -> None:
    order = msgspec.json.decode(sys.stdin.buffer.readline(), type=Order)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    model, job = order.job.model, order.job.job
    try:
        ended = JobEnded(model=model, job=job, version=_version(order))
    except (ForebandError, OSError) as error:
        ended = JobEnded(model=model, job=job, error=str(error))
    print(f"\n{msgspec.json.encode(ended).decode()}")


if __name__ == "__main__":
    _main()
