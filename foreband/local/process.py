"""Start a child process that writes to a log and cannot outlive this process."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from foreband.schemas.errors import ForebandError

Command = Sequence[str | Path]

_GUARD = Path(__file__).with_name("guard.py")
_FAULTS = (
    r"^Caused by: (.+)",
    r"^(?:Exception in thread \S+ )?([\w.$]+(?:Exception|Error): .+)",
    r"(?:\bERROR\b[\]:]?|^E[0-9]{4} .*?\]|\berror:) +(.+)",
)


class Process:
    """A running `command`, watched by `guard.py`, which kills it if this process ends first.

    It runs in the folder of `log`, and its stdout and stderr are appended to `log`. Regions of
    shared memory whose names start with `shared_memory` are removed when it ends. Raises
    ForebandError if the command cannot be started.
    """

    def __init__(
        self,
        command: Command,
        log: Path,
        environment: Mapping[str, str] | None = None,
        shared_memory: str = "",
    ) -> None:
        self.log = log
        with log.open("ab") as output:
            self._log_start = output.tell()
            # A separate session keeps Ctrl-C from the child, so the owner can stop things in order.
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", _GUARD, str(os.getpid()), shared_memory, *command],
                cwd=log.parent,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=output,
                start_new_session=True,
            )
        assert self._guard.stdout is not None
        with self._guard.stdout as printed:
            self.pid = int(printed.readline() or 0)
        if not self.pid:
            self._guard.wait()
            raise ForebandError(f"cannot run {command[0]}: {self.cause()}")

    @property
    def running(self) -> bool:
        """Tell whether the command has yet to end."""
        return self._guard.poll() is None

    def succeeds(self) -> bool:
        """Wait until the command ends, and tell whether its exit status was 0."""
        try:
            return self._guard.wait() == 0
        finally:
            self.stop(0)

    def stop(self, grace_seconds: float) -> None:
        """Send SIGTERM, wait up to `grace_seconds`, and then kill the process and its children.

        With a grace of 0 they are killed at once.
        """
        try:
            if self.running and grace_seconds:
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.kill(self.pid, signal.SIGTERM)
                    os.kill(self.pid, signal.SIGCONT)
                    self._guard.wait(grace_seconds)
        finally:
            self._guard.terminate()
            if self._guard.wait() < 0:  # the guard itself was killed, and left its work undone
                self._guard.returncode = 1
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.pid, signal.SIGKILL)

    def output(self) -> str:
        """Return all that the process has written so far, without earlier entries of the log."""
        with self.log.open("rb") as file:
            file.seek(self._log_start)
            return file.read().decode(errors="replace")

    def cause(self) -> str:
        """Return the line of the output that best says what went wrong, for an error message."""
        lines = [line for line in self.output().splitlines() if line.strip() and "CUDA" not in line]
        faults = (match[1] for f in _FAULTS for line in lines if (match := re.search(f, line)))
        cause = next(faults, lines[-1] if lines else "it printed nothing")
        # The address of a package mirror may hold a password.
        return re.sub(r"://[^/\s]*@", "://", cause.strip())[:300]
