"""Keep a connection for each version in use to each replica, as both come and go."""

import logging
import threading
from collections import defaultdict, deque
from dataclasses import dataclass, field

from foreband.inference import triton_client
from foreband.inference.backend import Tensor
from foreband.inference.repository import ModelVersion
from foreband.inference.triton_addresses import Replica, resolve
from foreband.inference.triton_connection import Connection
from foreband.schemas.errors import InferenceError
from foreband.schemas.settings import InferenceSettings

RESOLVE_SECONDS = 5.0
"""The time between DNS look-ups of each name."""

_RESOLVE_AGAIN_SECONDS = 1.0
_RECENT_CALLS = 32
"""A version counts as idle after its model has had this many calls to other versions."""

log = logging.getLogger(__name__)


@dataclass
class _Version:
    expected: Tensor
    connections: dict[Replica, Connection] = field(default_factory=dict)
    turn: int = 0


class Replicas:
    """The pool of connections, with a thread for each name that tracks its addresses.

    Hold the condition `changed` to use an attribute or a method. It is notified of every change.
    """

    def __init__(self, names: list[str], settings: InferenceSettings) -> None:
        self.changed = threading.Condition()
        self._names, self._settings = names, settings
        self._found: dict[str, set[Replica]] = {}
        self._unresolved: dict[str, str] = {}
        """The error of each name that does not resolve at present."""
        self._awaited = set(names)
        """The names whose first look-up a batch may wait for."""
        self._versions: dict[ModelVersion, _Version] = {}
        self._calls: dict[str, deque[ModelVersion]] = defaultdict(
            lambda: deque(maxlen=_RECENT_CALLS)
        )
        self._started = False
        self._closed = threading.Event()

    def __contains__(self, model: ModelVersion) -> bool:
        return model in self._versions

    def add(self, model: ModelVersion, expected: Tensor) -> None:
        """Connect the version afresh to every replica, which must give the `expected` trial answer.

        This does not wait for them. Raises InferenceError if the pool is closed.
        """
        if self._closed.is_set():
            raise InferenceError(f"{model} cannot run on a back end that is closed")
        self._remove(model)
        self._versions[model] = _Version(expected)
        self.note_call(model)
        self._update_connections()
        if not self._started:
            self._started = True
            for name in self._names:
                threading.Thread(target=self._keep_resolving, args=(name,), daemon=True).start()

    def note_call(self, model: ModelVersion) -> None:
        """Record a use of the version, and close the connections of the model's idle versions."""
        calls = self._calls[model.name]
        calls.appendleft(model)
        # Well under what a server holds, or workers would unload each other's versions in turn.
        kept = list(dict.fromkeys(calls))[: triton_client.MAX_LOADED // 2]
        for other in [each for each in self._versions if each.name == model.name]:
            if other not in kept:
                self._remove(other)

    def connections(self, model: ModelVersion) -> list[Connection]:
        """Return the version's connections, ready or not: one for each known replica."""
        version = self._versions.get(model)
        return list(version.connections.values()) if version else []

    def next_ready(self, model: ModelVersion, skipped: list[Connection]) -> Connection | None:
        """Return the next ready connection in round-robin order that is not `skipped`, if any."""
        ready = [each for each in self.connections(model) if each.client and each not in skipped]
        if not ready:
            return None
        self._versions[model].turn += 1
        return ready[self._versions[model].turn % len(ready)]

    def is_awaited(self, model: ModelVersion) -> bool:
        """Return whether waiting may help: a first look-up or a quick reconnection is under way."""
        coming = (each.is_awaited and not each.client for each in self.connections(model))
        return bool(self._awaited) or any(coming)

    def stop_awaiting(self, model: ModelVersion) -> None:
        """Make later batches fail at once, and not wait, while no connection is ready."""
        self._awaited.clear()
        for connection in self.connections(model):
            connection.is_awaited = False

    def failure(self, model: ModelVersion) -> InferenceError:
        """Return an error that says why each replica cannot run the version."""
        causes = [*(each.cause for each in self.connections(model)), *self._unresolved.values()]
        return InferenceError(
            "; ".join(causes) or f"no Triton at {','.join(self._names)} is connected for {model}"
        )

    def close(self) -> None:
        """Close every connection, and stop resolving the names."""
        self._closed.set()
        self._awaited.clear()
        for model in list(self._versions):
            self._remove(model)
        self.changed.notify_all()

    def _keep_resolving(self, name: str) -> None:
        """Resolve `name` again and again until the pool is closed, and update the connections."""
        while not self._closed.is_set():
            try:
                replicas, cause = resolve(name), None
            except InferenceError as error:  # the replicas that are known may well be alive
                replicas, cause = self._found.get(name, set()), str(error)
            with self.changed:
                if not cause:
                    self._unresolved.pop(name, None)
                elif name not in self._unresolved:
                    self._unresolved[name] = cause
                    log.warning("cannot resolve Triton's name", extra={"cause": cause})
                self._found[name] = replicas
                self._awaited.discard(name)
                self._update_connections()
                self.changed.notify_all()
            self._closed.wait(_RESOLVE_AGAIN_SECONDS if cause else RESOLVE_SECONDS)

    def _update_connections(self) -> None:
        """Open and close connections until each version has one to each known replica."""
        replicas = {replica for found in self._found.values() for replica in found}
        for model, version in self._versions.items():
            for replica in version.connections.keys() - replicas:
                version.connections.pop(replica).close()
            for replica in replicas - version.connections.keys():
                version.connections[replica] = Connection(
                    replica, model, version.expected, self._settings, self.changed
                )

    def _remove(self, model: ModelVersion) -> None:
        for connection in self.connections(model):
            connection.close()
        self._versions.pop(model, None)
