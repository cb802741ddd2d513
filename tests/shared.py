"""Folders that all the processes of one test run share, so that costly files are made once."""

from contextlib import contextmanager

from filelock import FileLock

root = None
"""The run's temporary folder, which `conftest.py` sets before the first test."""


@contextmanager
def locked_folder(name):
    """Yield the shared folder `name`, which no other process can enter meanwhile."""
    folder = root / "shared" / name
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        yield folder
