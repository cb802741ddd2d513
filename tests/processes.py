"""Python processes for tests, forked from one that has already imported Foreband.

A new interpreter spends seconds on imports and on loading kernels, which is longer than most tests
need it for. A fork is still a real process, with its own memory, signals and exit status.
`pytest --fresh-processes` starts new interpreters instead, and so do the benchmarks.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from foreband.local.process import Process

_SERVICES = ("foreband.cli.main", "foreband.stream.worker")
_COMMANDS = (
    *("foreband.cli.main", "foreband.cli.results", "foreband.stream.kafka.clients"),
    *("foreband.api.backtesting", "foreband.api.forecasting", "foreband.training.train"),
    "foreband.training.default.default_recipe",
    "torch._dynamo",  # torch imports it when the first optimiser is made
)
_servers = {}


@contextmanager
def forking():
    """Within this, processes are forked. Services have a server of their own, without torch."""
    _servers.update({modules: _ForkServer(modules) for modules in (_SERVICES, _COMMANDS)})
    try:
        yield
    finally:
        while _servers:
            _servers.popitem()[1].close()


def is_forking():
    return bool(_servers)


def start_python(arguments, log, environment, fresh=False):
    """Start `python ARGUMENTS` in the folder of `log`, and return it as a `Process`."""
    if fresh or not is_forking():
        return Process([sys.executable, *arguments], log, environment)
    return _Forked(_servers[_SERVICES], arguments, log.parent, environment, (os.devnull, log, log))


def run_python(arguments, stdin="", folder=None, environment=None, seconds=900):
    """Run `python ARGUMENTS` to its end, and return a `CompletedProcess` that holds text."""
    command = [sys.executable, *arguments]
    if not is_forking():
        options = {"cwd": folder, "env": environment, "timeout": seconds}
        return subprocess.run(command, input=stdin, capture_output=True, text=True, **options)
    with TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("stdin", "stdout", "stderr")]
        streams[0].write_text(stdin)
        where = folder or Path.cwd(), environment or os.environ
        process = _Forked(_servers[_COMMANDS], arguments, *where, streams)
        try:
            if not process.ends_within(seconds):
                raise subprocess.TimeoutExpired(command, seconds)
        finally:
            process.stop(0)
        printed = (path.read_text() for path in streams[1:])
        return subprocess.CompletedProcess(command, process.status, *printed)


class _ForkServer:
    """The client of a `tests.fork_server`, which starts at the first request."""

    def __init__(self, modules):
        self._command = [sys.executable, "-m", "tests.fork_server", *modules]
        # Taken now, so that no test's changes to it reach the imports of later tests.
        self._environment = dict(os.environ)
        self._process, self._lock = None, threading.Lock()

    def ask(self, **request):
        with self._lock:
            self._process = self._process or subprocess.Popen(
                self._command,
                cwd=Path(__file__).parents[1],
                env=self._environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,  # so that it outlives Ctrl-C, and can clean up
            )
            print(json.dumps(request, default=str), file=self._process.stdin, flush=True)
            answer = self._process.stdout.readline()
        assert answer, "the fork server has ended; see the captured stderr"
        return json.loads(answer)

    def close(self):
        if self._process:
            with self._process:  # closes its stdin, and waits
                pass


class _Forked:
    """A child of a fork server, with the methods of `Process` that tests use."""

    def __init__(self, server, arguments, folder, environment, streams):
        self._server, self.log, self.status = server, streams[2], None
        for path in streams[1:]:
            path.touch()
        self.pid = server.ask(
            arguments=arguments, folder=folder, environment=dict(environment), streams=streams
        )

    @property
    def running(self):
        if self.status is None:
            self.status = self._server.ask(poll=self.pid)
        return self.status is None

    def ends_within(self, seconds):
        deadline = time.monotonic() + seconds
        while self.running and time.monotonic() < deadline:
            time.sleep(0.02)
        return not self.running

    def succeeds(self):
        self.ends_within(float("inf"))
        return self.status == 0

    def stop(self, grace_seconds):
        if self.running and grace_seconds:
            os.kill(self.pid, signal.SIGTERM)
            os.kill(self.pid, signal.SIGCONT)
        if not self.ends_within(grace_seconds):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            self.ends_within(float("inf"))

    def output(self):
        return self.log.read_bytes().decode(errors="replace")
