"""Runs a `Pipe` on the standard streams, with its state file and its signals."""

import logging
import os
import select
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from foreband import jit
from foreband.inference import ModelVersion
from foreband.schemas.capacity_file import LOOK_SECONDS
from foreband.schemas.decoding.stream import Records
from foreband.schemas.errors import ForebandError, RecordError
from foreband.schemas.events import Events, describe, needed_series
from foreband.schemas.settings import Settings
from foreband.stream.models.loader import missing_models
from foreband.stream.pipe import Pipe, Result
from foreband.stream.state.file import StateFile

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 10.0
"""The time between saves of the state file. It grows if saving would take over a tenth of it."""
_TICK_SECONDS = 1.0
_CHUNK_BYTES = 65_536


@dataclass
class _Tally:
    """Counts the records of the input and those refused, for the last line on stderr."""

    records: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    """The number of refused records, by the kind of dead letter."""
    has_forecast: bool = False
    has_ended: bool = False

    def add(self, records: list[bytes | RecordError], result: Result) -> None:
        self.records += sum(1 for each in records if not isinstance(each, bytes) or each.strip())
        self.refused.update(letter.kind for letter in result.dead_letters)
        # A record of several readings may be refused in part.
        self.has_forecast |= any(output.forecasts for output in result.outputs)

    def summary(self, strict: bool) -> list[bytes]:
        """Return a line of JSON that counts the refusals, or no line if all went well."""
        refused = self.refused.total()
        if not refused and (self.records or not self.has_ended):
            return []
        message = f"refused {refused} of {self.records} records"
        if refused >= self.records and not self.has_forecast:
            message = f"no record was usable: {message if refused else 'the input was empty'}"
        line = {
            "kind": "summary",
            "level": "error" if strict and refused else "warning",
            "message": message,
            "records": self.records,
            "refused": refused,
            "refused_by_kind": dict(self.refused.most_common()),
        }
        return [msgspec.json.encode(line)]


def run_pipe(
    settings: Settings,
    state: Path | None,
    strict: bool = False,
    given: Mapping[str, ModelVersion] | None = None,
    events: Events | None = None,
) -> int:
    """Serve stdin until it ends, stdout is closed, or SIGTERM or SIGINT comes.

    Returns the exit status, which is 1 if `strict` and a record was refused.
    """
    tally = _Tally()
    with ExitStack() as stack:
        stopping = stack.enter_context(_stop_signals())
        stack.enter_context(_compiler_notices_as_json())
        pipe = stack.enter_context(closing(Pipe(settings, given, state)))
        file = (
            stack.enter_context(StateFile(state, pipe.shard, pipe.reconciliation))
            if state
            else None
        )
        if settings.repository:
            pipe.remember_models()
        events = events or Events()
        # A series that ended in an earlier run, or ends in this one, has met its events too.
        met = {each.series for each in events if each.id in pipe.shard.effects.done}
        pipe.shard.effects.declare(events, _now())
        for cause in missing_models(settings, given or ()):
            log.warning("warning: %s, so the fallback serves", cause)
        for doubt in pipe.doubts():
            log.warning("warning: %s", doubt)

        def checkpoint() -> None:
            met.update(pipe.shard.expire(_now(), most=len(pipe.shard)))
            met.update(pipe.shard.effects.take_changes().removed)  # the file holds the whole state
            if file:
                file.save()

        # State is saved only after its forecasts were written, so none is ever skipped.
        with suppress(BrokenPipeError):
            _serve(pipe, Records(settings.limits.message_bytes), tally, checkpoint, stopping)
            checkpoint()
        with suppress(BrokenPipeError):
            unmet = _unmet(events, met.union(pipe.shard.names)) if tally.has_ended else ()
            _write_lines(sys.stderr.fileno(), [*unmet, *tally.summary(strict)])
        if (stage := pipe.reconciliation) is not None and tally.has_ended and not stopping:
            stage.hierarchy.require(set(stage.hierarchy.names) - set(stage.unheard()))
    return int(strict and bool(tally.refused))


def _unmet(events: Events, met: set[str]) -> Iterator[bytes]:
    """Yield a line of JSON for each event that needs a series other than those that were `met`."""
    for event in events:
        if absent := [name for name in needed_series(event) if name not in met]:
            message = (
                f"{describe(event)} never met its series: no reading of {absent[0]!r} was taken"
            )
            yield msgspec.json.encode({"kind": "notice", "level": "warning", "message": message})


def _serve(
    pipe: Pipe, records: Records, tally: _Tally, checkpoint: Callable[[], None], stopping: list[int]
) -> None:
    stdin = sys.stdin.fileno()
    next_tick = time.monotonic() + _TICK_SECONDS
    next_checkpoint = time.monotonic() + CHECKPOINT_SECONDS
    next_look, changed = time.monotonic() + LOOK_SECONDS, False
    while not stopping:
        if time.monotonic() >= next_look:
            pipe.follow_capacities()
            next_look = time.monotonic() + LOOK_SECONDS
        if select.select([stdin], [], [], max(next_tick - time.monotonic(), 0))[0]:
            chunk = os.read(stdin, _CHUNK_BYTES)
            result = pipe.feed(taken := records.take(chunk), _now())
            tally.add(taken, result)
            _write(result)
            if not chunk:
                _write(pipe.finish(_now()))
                tally.has_ended = True
                return
            changed = True
        else:
            # Only with no input waiting: a series whose lines are in the queue is not silent.
            _write(result := pipe.tick(_now()))
            changed |= bool(result.outputs or result.reconciled)
            next_tick = time.monotonic() + _TICK_SECONDS
        if changed and (began := time.monotonic()) >= next_checkpoint:
            checkpoint()
            ended, changed = time.monotonic(), False
            next_checkpoint = ended + max(CHECKPOINT_SECONDS, 10 * (ended - began))


def _write(result: Result) -> None:
    _write_lines(sys.stdout.fileno(), result.messages)
    notices = [*result.alerts, *result.dead_letters]
    _write_lines(sys.stderr.fileno(), map(msgspec.json.encode, notices))


def _write_lines(descriptor: int, lines: Iterable[bytes]) -> None:
    # Unbuffered, so that nothing is left to fail again when Python exits.
    left = memoryview(b"".join(line + b"\n" for line in lines))
    while left:
        try:
            left = left[os.write(descriptor, left) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
        except BrokenPipeError:
            raise
        except OSError as error:
            raise ForebandError(f"cannot write the output: {error.strerror}") from None


@contextmanager
def _compiler_notices_as_json() -> Iterator[None]:
    """Write what the compiler says as JSON lines, since programs read the alerts on stderr."""

    def write_notice(record: logging.LogRecord) -> bool:
        notice = {"kind": "notice", "level": "warning", "message": record.getMessage()}
        _write_lines(sys.stderr.fileno(), [msgspec.json.encode(notice)])
        return False

    compiler_log = logging.getLogger(jit.__name__)
    compiler_log.addFilter(write_notice)
    try:
        yield
    finally:
        compiler_log.removeFilter(write_notice)


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Yield a list that gets the first SIGTERM or SIGINT. A second ends the process at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        received.append(number)
        for each in before:
            signal.signal(each, signal.SIG_DFL)

    before = {each: signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)}
    for each in before:
        signal.signal(each, note)
    try:
        yield received
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


def _now() -> int:
    return time.time_ns() // 1_000_000
