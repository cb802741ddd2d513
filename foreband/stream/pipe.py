"""The service with no servers, which turns lines into messages. `stdio` adds the I/O."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from foreband.inference import ModelVersion, Repository, open_backend
from foreband.schemas.capacity_file import CapacityFile
from foreband.schemas.decoding import Decoder
from foreband.schemas.errors import MemberError, RecordError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Alert, Covariates, DeadLetter, Reading
from foreband.schemas.settings import Settings
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.groups import Groups
from foreband.stream.kafka.budget import Budget
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.models.completion import champions_groups, lacks_newest
from foreband.stream.models.loader import doubt_about
from foreband.stream.models.registry import Registry
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.shard import Batch, Output, Shard
from foreband.stream.state.file import snapshots_in
from foreband.stream.state.log import settings_in
from foreband.stream.state.records import Snapshot, unpack

if TYPE_CHECKING:
    from foreband.stream.kafka.capacity import Capacity

log = logging.getLogger(__name__)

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

    >>> import json
    >>> pipe = Pipe(Settings(horizon=2))
    >>> line = b'{"series": "a", "time": "2026-03-01T12:00:00Z", "value": 7}'
    >>> result = pipe.feed([line, b"nonsense"], now=1_772_370_000_000)
    >>> json.loads(result.forecasts[0])["median"], result.dead_letters[0].offset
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
