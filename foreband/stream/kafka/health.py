"""The engine's answers to the liveness and readiness probes, which follow its progress."""

import math
import time

_MOST_FAILURES = 5


class Health:
    """A watchdog that the engine must tell of its progress at least every `patience_seconds`."""

    def __init__(self, patience_seconds: float) -> None:
        self._patience = patience_seconds
        self._due = math.inf
        self._doing: str | None = "starting"
        self.is_restoring = False
        """Some partitions are not being served yet, even if others are."""
        self._failures: list[str] = []

    def alive(self) -> str | None:
        """Return the reason why the worker should be restarted, or None if it is alive."""
        if time.monotonic() > self._due:
            return f"no progress while {self._doing or 'consuming'}"
        if len(self._failures) >= _MOST_FAILURES:
            return f"{len(self._failures)} failures in a row, the last: {self._failures[-1]}"
        return None

    def ready(self) -> str | None:
        """Return the reason why readings are not being answered at present, or None if they are."""
        return self.alive() or self._doing or ("restoring state" if self.is_restoring else None)

    def progress(self, doing: str | None = None, waiting_seconds: float = 0) -> None:
        """Note progress, and what the worker is `doing`, which is None while it consumes.

        The next call may come `waiting_seconds` later than usual, for a wait with its own timeout.
        """
        self._doing = doing
        self.allow(waiting_seconds)

    def allow(self, waiting_seconds: float) -> None:
        """Note progress as `progress` does, without changing what the worker is doing."""
        self._due = time.monotonic() + self._patience + waiting_seconds

    def failed(self, cause: str) -> int:
        """Note a failure, and return how many have come in a row."""
        self._failures.append(cause)
        return len(self._failures)

    def recovered(self) -> None:
        """Reset the count of failures in a row."""
        self._failures.clear()
