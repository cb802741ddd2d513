"""Keep one model version loaded on one replica, with a connection and a background thread."""

import logging
import threading
import time

from foreband.inference.backend import Tensor
from foreband.inference.repository import ModelVersion
from foreband.inference.triton_addresses import Replica
from foreband.inference.triton_client import TritonClient
from foreband.schemas.errors import ForebandError, InferenceError, ModelError
from foreband.schemas.settings import InferenceSettings

CHECK_SECONDS = 5.0
"""The time between checks that a version is still loaded, so it is reloaded before it is needed."""

_QUICK_ATTEMPTS = 8
_QUICK_RETRY_SECONDS = 0.05
_RETRY_SECONDS = 0.5
_RETRY_REFUSED_SECONDS = 5.0
_LOG_AGAIN_SECONDS = 300.0

log = logging.getLogger(__name__)


class Connection:
    """A self-repairing connection on which one replica serves one model version.

    After any failure it connects anew, since a load balancer may then pick another server. Versions
    share no connection, so one that is refused never disturbs one that serves.

    Hold the condition `changed` to use an attribute or a method. It is notified of every change.
    """

    def __init__(
        self,
        replica: Replica,
        model: ModelVersion,
        expected: Tensor,
        settings: InferenceSettings,
        changed: threading.Condition,
    ) -> None:
        self.replica = replica
        self.client: TritonClient | None = None
        """The client to call, or None unless the version is known to answer on it."""
        self.is_awaited = True
        """True if a missing client may come soon enough for a batch to wait for it."""
        self.cannot_load = False
        """True if the last attempt to connect and load the version failed."""
        self.cause = f"Triton at {replica} has not loaded {model} yet"
        """The reason for the last failure, for error messages."""
        self._model, self._expected, self._settings = model, expected, settings
        self._changed = changed
        self._newest: TritonClient | None = None
        self._closed = False
        self._quiet_until: dict[str, float] = {}
        self._has_warned = False
        threading.Thread(target=self._keep_loaded, daemon=True).start()

    def lose(self, client: TritonClient, error: InferenceError) -> None:
        """Drop a failed client and start to reconnect, unless another thread has done so."""
        if client is self.client:
            self.client, self.is_awaited = None, True
            self.report(error)
            self._changed.notify_all()

    def report(self, error: ForebandError) -> None:
        """Record a failure as `cause`, and log it, at most once in five minutes for its kind."""
        self.cause, now = str(error), time.monotonic()
        refused = isinstance(error, ModelError)
        message = "Triton refuses a model version" if refused else "a Triton replica failed"
        if now >= self._quiet_until.get(message, now):
            self._quiet_until[message], self._has_warned = now + _LOG_AGAIN_SECONDS, True
            log.warning(message, extra=self._about() | {"cause": self.cause})

    def close(self) -> None:
        """Close the channel, and tell the background thread to stop."""
        self._closed, self.client, self.is_awaited = True, None, False
        if self._newest:
            self._newest.close()
        self._changed.notify_all()

    def _keep_loaded(self) -> None:
        while client := self._connect():
            while self._stays_in_use(client):
                try:
                    client.check(self._model)
                except InferenceError as error:
                    with self._changed:
                        self.lose(client, error)

    def _stays_in_use(self, client: TritonClient) -> bool:
        """Wait for `CHECK_SECONDS`, and return False as soon as `client` is dropped."""
        with self._changed:
            return not self._changed.wait_for(lambda: self.client is not client, CHECK_SECONDS)

    def _connect(self) -> TritonClient | None:
        """Retry until the version answers, and return the client, or None once closed.

        The first attempts follow each other quickly, and batches wait for them. Later ones are
        further apart, and batches fail at once meanwhile.
        """
        deadline = self._settings.deadline_seconds
        quick_until, quick_attempts = time.monotonic() + deadline, _QUICK_ATTEMPTS
        while not self._closed:
            try:
                client = self._open()
                if quick_attempts > 1:
                    # A load balancer may pick a frozen server again. Leave time for another try.
                    client.ping(self._model, deadline / 4)
                client.serve(self._model, self._expected)
            except (InferenceError, ModelError) as error:
                refused = isinstance(error, ModelError)
                quick_attempts -= 3 if refused else 1  # a load costs the server far more
                if time.monotonic() > quick_until:  # allow at most one more, with no short ping
                    quick_attempts = min(quick_attempts, 0 if refused else 1)
                pause = _RETRY_REFUSED_SECONDS if refused else _RETRY_SECONDS
                with self._changed:
                    if not self._closed:
                        self.report(error)
                    self.cannot_load = True
                    self.is_awaited &= quick_attempts > 0
                    self._changed.notify_all()
                    self._changed.wait_for(
                        lambda: self._closed, _QUICK_RETRY_SECONDS if quick_attempts > 0 else pause
                    )
            else:
                return self._use(client)
        return None

    def _open(self) -> TritonClient:
        client = TritonClient(self.replica, self._settings)
        with self._changed:
            old, self._newest = self._newest, client
            if self._closed:
                client.close()
        if old:
            old.close()
        return client

    def _use(self, client: TritonClient) -> TritonClient | None:
        with self._changed:
            if not self._closed:
                self.client, self.cannot_load = client, False
                if self._has_warned:
                    self._has_warned = False
                    log.info("a Triton replica serves again", extra=self._about())
                self._changed.notify_all()
            return self.client

    def _about(self) -> dict[str, object]:
        model = self._model
        return {"replica": self.replica.address, "model": model.name, "version": model.version}
