"""Whether the engine is getting anywhere. It follows progress, not the life of the process."""

import math
import time

_MOST_FAILURES = 5


class Health:
    """Each method that returns a reason returns None when all is well."""

    def __init__(self, patience_seconds: float) -> None:
        self._patience = patience_seconds
        self._due = math.inf
        self._doing: str | None = "starting"
        self.is_restoring = False
        """Some partitions are not served yet, whatever is being done for the others."""
        self._failures: list[str] = []

    def alive(self) -> str | None:
        """Why a restart is called for."""
        if time.monotonic() > self._due:
            return f"no progress while {self._doing or 'consuming'}"
        if len(self._failures) >= _MOST_FAILURES:
            return f"{len(self._failures)} failures in a row, the last: {self._failures[-1]}"
        return None

    def ready(self) -> str | None:
        """Why readings are not being answered just now."""
        return self.alive() or self._doing or ("restoring state" if self.is_restoring else None)

    def progress(self, doing: str | None = None, waiting_seconds: float = 0) -> None:
        """Note a sign of life. The next may be late by a wait that has a deadline of its own."""
        self._doing = doing
        self.allow(waiting_seconds)

    def allow(self, waiting_seconds: float) -> None:
        """The same, with no change to what the worker is doing."""
        self._due = time.monotonic() + self._patience + waiting_seconds

    def failed(self, cause: str) -> int:
        """Returns how many failures there have now been in a row."""
        self._failures.append(cause)
        return len(self._failures)

    def recovered(self) -> None:
        self._failures.clear()
