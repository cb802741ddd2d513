"""The state file of `pipe`, which holds a shard's snapshots, covariates and any hierarchy.

The file is `MAGIC`, a header, and a snapshot of each series. Each record follows its length.
"""

import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Protocol

import msgspec
from filelock import FileLock, Timeout

from foreband.schemas.errors import StateError
from foreband.stream.shard import Shard
from foreband.stream.state.log import StateLog
from foreband.stream.state.records import Snapshot, pack, unpack

MAGIC = b"FOREBAND"
_LENGTH_BYTES = 8

_Revision = tuple[str | None, str, int, int, float]
"""One covariate value: its series (None for a whole group), name, time, `available_at`, value."""


class Keyed(Protocol):
    """State that can be saved as keyed records, such as a `Reconciliation`."""

    def records(self) -> list[tuple[bytes, bytes]]:
        """Return the whole state as keys and values."""

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load the state that `records` returned."""


class _Header(msgspec.Struct, omit_defaults=True):
    series_count: int
    """The number of snapshots that follow, which reveals a file that was cut between two of
    them."""
    covariates: dict[str, list[_Revision]]
    """The published covariates of each group."""
    hierarchy: list[tuple[bytes, bytes]] = []
    names: list[str] = []
    """The series of each snapshot, which a damaged one could not tell. Earlier files lack them."""
    done: list[str] = []
    """The ids of the events whose actions have been carried out."""


class StateFile:
    """A context manager that keeps a shard's state in a file.

    Entering it locks the file, and restores the shard and the hierarchy from it, unless it is
    missing or empty. Leaving it only unlocks: call `save` to write. Raises `StateError`, naming the
    file, if that is locked, cannot be written, or is damaged beyond single snapshots.
    """

    def __init__(self, path: Path, shard: Shard, hierarchy: Keyed | None = None) -> None:
        self._hierarchy, self._unopened = hierarchy, list[tuple[bytes, bytes]]()
        """The file's hierarchy records in a run without a hierarchy. They are saved unchanged."""
        self.path = Path(os.path.realpath(path))
        self._shard = shard
        self._log = StateLog(shard)
        self._staging = Path(f"{self.path}.new")
        self._lock = FileLock(f"{self.path}.lock", timeout=0)

    def __enter__(self) -> "StateFile":
        with self._naming_the_file():
            if self.path.exists() and not self.path.is_file():
                raise StateError("it is not a regular file")
            self._lock.acquire()
            try:
                # Fail now if the folder is not writable, instead of at the first save.
                self._staging.touch()
                self._staging.unlink()
                self._restore()
            except BaseException:
                self._lock.release()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def save(self) -> None:
        """Replace the file atomically with the current state.

        After a crash or a power cut, the file holds either the old state or the new.
        """
        trees = self._unopened if self._hierarchy is None else self._hierarchy.records()
        names, done = self._shard.names, sorted(self._shard.effects.done)
        header = pack(_Header(len(names), dict(self._covariates()), trees, names, done))
        with self._naming_the_file():
            try:
                with self._staging.open("wb") as file:
                    with suppress(FileNotFoundError):
                        self._staging.chmod(stat.S_IMODE(self.path.stat().st_mode))
                    file.write(MAGIC)
                    for record in chain([header], (value for _, value in self._log.snapshots())):
                        file.writelines([len(record).to_bytes(_LENGTH_BYTES), record])
                    file.flush()
                    os.fsync(file.fileno())
                self._staging.replace(self.path)
            finally:
                self._staging.unlink(missing_ok=True)
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _restore(self) -> None:
        if not (contents := _read(self.path)):
            return
        header, snapshots = contents
        self._log.restore(snapshots)
        self._log.discard()
        self._shard.effects.done.update(header.done)
        if self._hierarchy is None:
            self._unopened = header.hierarchy
        else:
            self._hierarchy.restore(dict(header.hierarchy))
        for group, revisions in header.covariates.items():
            if forecaster := self._shard.forecasters.get(group):
                for revision in revisions:
                    forecaster.store.add(*revision)

    def _covariates(self) -> Iterator[tuple[str, list[_Revision]]]:
        for group, forecaster in self._shard.forecasters.items():
            if revisions := list(forecaster.store):
                yield group, revisions

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        """Turn errors of locking, I/O and decoding into a `StateError` that names the file."""
        try:
            yield
        except Timeout:
            raise StateError(f"state file {self.path}: another pipe is using it") from None
        except OSError as error:
            raise StateError(f"state file {self.path}: {error.strerror or error}") from None
        except StateError as error:
            raise StateError(f"state file {self.path}: {error}") from None


def snapshots_in(path: Path) -> dict[bytes, bytes]:
    """Return a state file's snapshots by their keys, without locking or restoring it.

    A file that cannot be read has none, and is left for `StateFile` to report.
    """
    with suppress(OSError, StateError):
        if contents := _read(path):
            return contents[1]
    return {}


def _read(path: Path) -> tuple[_Header, dict[bytes, bytes]] | None:
    """Return a file's header and its snapshots by their keys, or None if the file is new."""
    # An empty file counts as new: `mktemp` makes one, and a crash never leaves one.
    if not path.is_file() or not (size := path.stat().st_size):
        return None
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            raise StateError("it is damaged, or is not a Foreband state file")
        header = unpack(_read_record(file, size), _Header)
        snapshots = [_read_record(file, size) for _ in range(header.series_count)]
        if file.read(1):
            raise StateError("it is damaged: something follows its last record")
    names = header.names or [unpack(packed, Snapshot).series for packed in snapshots]
    return header, dict(zip(map(str.encode, names), snapshots, strict=True))


def _read_record(file: BinaryIO, size: int) -> bytes:
    length = int.from_bytes(file.read(_LENGTH_BYTES))
    if not 0 < length <= size - file.tell():
        raise StateError("it is damaged: it ends in the middle of a record")
    return file.read(length)
