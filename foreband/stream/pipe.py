"""The service with no servers: `Pipe` turns lines into messages, and `run_pipe` adds the I/O."""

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
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from foreband import jit
from foreband.inference import ModelVersion, Repository, open_backend
from foreband.schemas.capacity_file import LOOK_SECONDS, CapacityFile
from foreband.schemas.decoding import Decoder
from foreband.schemas.decoding.stream import Records
from foreband.schemas.errors import ForebandError, MemberError, RecordError
from foreband.schemas.events import Events, describe, needed_series
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Alert, Covariates, DeadLetter, Reading
from foreband.schemas.settings import Settings
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.groups import Groups
from foreband.stream.kafka.budget import Budget
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.models.completion import champions_groups, lacks_newest
from foreband.stream.models.loader import doubt_about, missing_models
from foreband.stream.models.registry import Registry
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.shard import Batch, Output, Shard
from foreband.stream.state.file import StateFile, snapshots_in
from foreband.stream.state.log import settings_in
from foreband.stream.state.records import Snapshot, unpack

if TYPE_CHECKING:
    from foreband.stream.kafka.capacity import Capacity

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 10.0
"""The time between saves of the state file. It grows if saving would take over a tenth of it."""
_TICK_SECONDS = 1.0
_CHUNK_BYTES = 65_536
_FEW_SERIES = 16
"""This many series are taken without measuring one, which would slow the start of a small pipe."""


@dataclass
class Result:
    """The messages that some lines of input, or a tick of the clock, gave rise to."""

    outputs: list[Output] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default_factory=list)
    reconciled: list[bytes] = field(default_factory=list)
    """The reconciled forecasts, with the reconciled schedules in their places among them."""

    @property
    def forecasts(self) -> list[bytes]:
        """The rolling forecasts as JSON, in the order of their readings."""
        return [each.forecast for output in self.outputs for each in output.forecasts]

    @property
    def messages(self) -> list[bytes]:
        """The forecasts with the schedules in their places among them, then reconciled ones."""
        own = [each.forecast for out in self.outputs for each in (*out.schedules, *out.forecasts)]
        return own + self.reconciled

    @property
    def alerts(self) -> list[Alert]:
        """The alerts, in the order in which they were raised."""
        return [alert for output in self.outputs for alert in output.alerts]


class Pipe:
    """Turns lines of JSON into messages, with one shard, a decoder and each group's models.

    Every method takes the wall clock as `now`, in milliseconds since 1970. `given` has the versions
    of any members that are not to be taken from the repository. Slow members are waited for.
    `state` is the file that the shard will be restored from, if any. It supplies the settings of
    any model that cannot be read.

    >>> pipe = Pipe(Settings(horizon=2))
    >>> line = b'{"series": "a", "time": "2026-03-01T12:00:00Z", "value": 7}'
    >>> result = pipe.feed([line, b"nonsense"], now=1_772_370_000_000)
    >>> msgspec.json.decode(result.forecasts[0])["median"], result.dead_letters[0].offset
    ([7.0, 7.0], 2)
    """

    def __init__(
        self,
        settings: Settings,
        given: Mapping[str, ModelVersion] | None = None,
        state: Path | None = None,
    ) -> None:
        self.shard = Shard(groups := _groups(settings, state))
        self._settings, self._budget = settings, Budget.of(settings, groups.uses_covariates)
        path = settings.capacities
        self._capacity_file = CapacityFile(path, groups.capacities) if path else None
        self._trees = Trees.of(settings, groups)
        self.reconciliation = self._trees.open() if self._trees else None
        if self.reconciliation is not None:
            self.reconciliation.most_bytes = self._budget.parts
        self._limits = settings.limits
        self._decoder = Decoder(settings.input, settings.limits)
        self._backends = backend, slow = open_backend(settings), open_backend(settings, slow=True)
        repository = Repository(settings.repository) if settings.repository else None
        self.active_models = {
            name: ActiveModels.of(group, backend, given=given, slow_backend=slow).with_newest(
                repository
            )
            for name, group in self.shard.groups.settings.items()
        }
        self._line_number = 0
        self._failing: dict[str, set[str | None]] = {}
        """The members of each group that failed when last asked. None stands for its model."""

    def remember_models(self) -> None:
        """Keep what the restored shard has learnt about versions that cannot be loaded now."""
        for group, active in self.active_models.items():
            keys = self.shard.forecasters[group].models.ensemble.members
            self.active_models[group] = active.remembering(keys)

    def doubts(self) -> list[str]:
        """Return a warning for each version that serves only because it is its model's newest."""
        if self._settings.repository is None:
            return []
        repository, found = Repository(self._settings.repository), dict[str | None, None]()
        for each in (each for own in self.active_models.values() for each in own.versioned):
            if each.champion:
                choice = "--model fallback " * (not each.name) + f"--member {each.model}@VERSION"
                found[doubt_about(each.model, each.champion, repository, choice)] = None
        return [doubt for doubt in found if doubt]

    def follow_capacities(self) -> None:
        """Take over any change to the file of capacities. Call it every `LOOK_SECONDS`."""
        if (file := self._capacity_file) and file.look() and file.fault:
            log.warning("warning: %s; the last good capacities stay in force", file.fault)

    def feed(self, lines: Iterable[bytes | RecordError], now: int) -> Result:
        """Take lines, without their line ends, in order and in as few batches as order allows.

        An error stands for a line that could not be cut from the input.
        """
        result = Result()
        waiting: list[tuple[Reading, int, bytes]] = []
        for line in lines:
            self._line_number += 1
            if isinstance(line, RecordError):
                result.dead_letters.append(_dead_letter(self._line_number, b"", line))
                continue
            try:
                decoded = self._decode(line)
                if isinstance(decoded, Covariates):
                    self._step(waiting, now, result)
                    store = self.shard.groups.stores[self.shard.groups.place(decoded)]
                    store.check(decoded.time, now)
                    store.now = now
                    self.shard.groups.add_covariates(decoded)
                else:
                    waiting += [(reading, self._line_number, line) for reading in decoded]
            except RecordError as error:
                result.dead_letters.append(_dead_letter(self._line_number, line, error))
        self._step(waiting, now, result)
        result.dead_letters.sort(key=lambda letter: letter.offset)
        return self._reconcile(result, now)

    def tick(self, now: int) -> Result:
        """Let time pass, which brings gates and revisions, and finds the silent series."""
        batch = self.shard.tick(now)
        return self._reconcile(Result([self._issue(batch, now)] if batch.questions else []), now)

    def finish(self, now: int) -> Result:
        """Issue whatever is still due once the input has ended, without waiting for more."""
        result = Result()
        while (batch := self.shard.tick(now, is_last=True)).questions:
            result.outputs.append(self._issue(batch, now))
        return self._reconcile(result, now, is_last=True)

    def close(self) -> None:
        """Release the models, or the connection to Triton."""
        for backend in self._backends:
            backend.close()

    def _reconcile(self, result: Result, now: int, is_last: bool = False) -> Result:
        if (trees := self._trees) and (stage := self.reconciliation) is not None:
            self._send_parts(Output(), now)  # an event may have removed a series between steps
            for closed in stage.close_all() if is_last else stage.close(now):
                result.reconciled += [each for _, each in encode_reconciled(closed, trees.settings)]
        return result

    def _send_parts(self, output: Output, now: int) -> None:
        if self._trees and self.reconciliation is not None:
            removed = self.shard.effects.take_changes().removed
            self.reconciliation.take(self._trees.parts(self.shard, output, removed), now)

    def _decode(self, line: bytes) -> list[Reading] | Covariates:
        if len(line) > (most := self._limits.message_bytes):
            cause = f"the record is longer than limits.message_bytes, which is {most}"
            raise RecordError("over_limit", "record", cause)
        return self._decoder.line(line) if line.strip() else []

    def _step(self, waiting: list[tuple[Reading, int, bytes]], now: int, result: Result) -> None:
        """Forecast from all `waiting` readings, stopping for each gate, and empty the list."""
        while waiting:
            readings = [reading for reading, _, _ in waiting]
            count, batch = self.shard.until_gate(readings, [now] * len(readings), now)
            if count:
                batch = self.shard.observe(readings[:count], now, self._admit(readings[:count]))
            result.outputs.append(self._issue(batch, now))
            # A line of several readings goes to the dead letters only once.
            refused = {waiting[i][1:]: error for i, error in reversed(batch.refused)}
            result.dead_letters += [_dead_letter(*line, error) for line, error in refused.items()]
            del waiting[:count]

    def _admit(self, readings: list[Reading]) -> dict[str, RecordError]:
        """Return the reason for each new series among `readings` that there is no room for."""
        new = dict.fromkeys(each.series for each in self.shard.unknown(readings))
        unmeasured = (
            self._limits.series if "series" in self._limits.model_fields_set else _FEW_SERIES
        )
        if not new or len(self.shard) + len(new) <= unmeasured:
            return {}
        return self._capacity.admit(new, self.shard)

    @cached_property
    def _capacity(self) -> "Capacity":
        from foreband.stream.kafka.capacity import Capacity

        return Capacity(self._settings, self.shard.groups, self._budget)

    def _issue(self, batch: Batch, now: int) -> Output:
        """Ask the models, end the batch's step, and warn when a model begins to fail."""
        (answers,), failures = answer_batches(self.active_models, [batch])
        for group, question in batch.questions.items():
            failing = {
                error.member if isinstance(error, MemberError) else None: error
                for own, error in reversed(failures)
                if own == group
            }
            for member in sorted(failing.keys() - self._failing.get(group, set()), key=str):
                if member:
                    log.warning("the forecasts go without %s", failing[member])
                else:
                    log.warning("the fallback serves until the model answers: %s", failing[None])
            if question.wanted.any():
                self._failing[group] = set(failing)
        self._send_parts(output := self.shard.issue(batch, answers), now)
        return output


def _groups(settings: Settings, state: Path | None) -> Groups:
    """Return the groups, with the state file's settings where a model is missing or damaged."""
    if settings.repository is None or state is None:
        return Groups.of(settings)
    groups, repository = Groups.of(settings, from_models=False), Repository(settings.repository)
    seen, stored = set[str](), dict[str, ForecastSettings]()
    for key, packed in snapshots_in(state).items():
        group = groups.group_of(key.decode())
        if group not in seen and (found := settings_in(key, packed)):
            seen.add(group)
            if lacks_newest(groups.settings[group], repository, unpack(packed, Snapshot).arrays):
                stored[group] = found
    if not seen:
        return Groups.of(settings)
    return champions_groups(settings, repository, Registry(), stored)


def _dead_letter(number: int, line: bytes, error: RecordError) -> DeadLetter:
    return DeadLetter(
        topic="stdin",
        partition=0,
        offset=number,
        kind=error.reason,
        field=error.field,
        reason=str(error),
        key=None,
        original=line,
    )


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
