"""The base class of the local servers, which starts and stops them, and the choice of ports."""

import socket
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from foreband.local.process import Process
from foreband.schemas.errors import ForebandError

HOST = "127.0.0.1"

_START_SECONDS = 120
_STOP_SECONDS = 15


class Server(ABC):
    """A server on loopback. It can be stopped and started again, on the same ports and data."""

    def __init__(self, ports: list[int], log: Path) -> None:
        self.log = log.absolute()
        self.port = ports[0]
        self.address = f"{HOST}:{self.port}"
        self.ports = ports
        self._process: Process | None = None
        self._held = ExitStack()

    @property
    def running(self) -> bool:
        """Tell whether the server has been started and has not ended since."""
        return self._process is not None and self._process.running

    @property
    def pid(self) -> int:
        """Return the process id of the server itself, rather than that of its guard."""
        if self._process is None:
            raise ForebandError(f"{type(self).__name__} has not been started")
        return self._process.pid

    def start(self) -> Self:
        """Install the server if necessary, start it, and return it once it is ready for clients.

        Does nothing if it is already running. Raises ServerUnavailable if this machine cannot run
        it, and ForebandError if a port is taken or the server does not get ready.
        """
        if self.running:
            return self
        self.stop()
        try:
            self._start()
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self) -> None:
        """Ask the server to shut down, and kill it if that takes more than 15 seconds."""
        self._end(_STOP_SECONDS)

    def kill(self) -> None:
        """End the server at once, as in a crash."""
        self._end(0)

    def restart(self) -> None:
        """Shut the server down cleanly, and start it again on the same ports and data."""
        self.stop()
        self.start()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @abstractmethod
    def _launch(self) -> Process: ...

    @abstractmethod
    def _is_ready(self, process: Process) -> bool: ...

    def _start(self) -> None:
        name = type(self).__name__
        for port in self.ports:
            _require_free(port, name)
        try:
            self.log.parent.mkdir(parents=True, exist_ok=True)
            process = self._process = self._launch()
        except OSError as error:
            raise ForebandError(f"{name} did not start: {error}") from None
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_ready(process):
            if not process.running or time.monotonic() > deadline:
                raise ForebandError(f"{name} did not start: {process.cause()} (see {self.log})")
            time.sleep(0.05)

    def _end(self, grace_seconds: float) -> None:
        with self._held:
            if self._process is not None:
                self._process.stop(grace_seconds)
                self._process = None


def choose_ports(first: int, others: int) -> list[int]:
    """Return the port `first`, or a free port if that is 0, followed by `others` free ports.

    The ports are not reserved, so the caller should listen on them soon.
    """
    with ExitStack() as held:
        probes = [held.enter_context(socket.create_server((HOST, 0))) for _ in range(others + 1)]
        free = [port for probe in probes if (port := probe.getsockname()[1]) != first]
    return [first or free.pop(), *free[:others]]


def _require_free(port: int, name: str) -> None:
    if not 0 < port < 65536:
        raise ForebandError(f"{name} cannot listen on port {port}; choose one from 1 to 65535")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0].lower()
        raise ForebandError(
            f"{name} cannot listen on port {port}: {cause}; choose another"
        ) from None
