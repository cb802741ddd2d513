"""Stores a shard's state as snapshots and a journal, in keyed records for a compacted topic.

A series' state is tens of kilobytes, which is too much to write for each reading. So each series
has one snapshot, keyed by its name, and a ring of journal keys that hold its inputs since then. A
restore loads the snapshot and replays those inputs with the models' recorded outputs, so it needs
no model.

Snapshots are staggered across series. A change of models or settings is recorded in the journal, so
that it does not make every series write a snapshot at once.

A series whose records cannot be restored is *set aside*: its records stay as they are, and the
shard refuses its readings.
"""

import logging
import zlib
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydantic import ValidationError

from foreband.schemas.errors import StateError
from foreband.schemas.forecast_settings import ForecastSettings, describe
from foreband.stream.core import due
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.migration import check_meaning, migrate
from foreband.stream.shard import Output, SetAside, Shard
from foreband.stream.state import journal
from foreband.stream.state.records import Entry, NewerStateError, Revision, Snapshot, pack, unpack
from foreband.stream.state.upgrade import upgrade

RING = 32
"""The number of journal keys that a series has. It is part of the stored format."""
_SNAPSHOT_EVERY = 20
"""The number of inputs between a series' snapshots. A larger one writes less, but replays more."""
_REPLAY_BATCH = 512
"""The number of snapshots and entries that a restore gathers before it replays them."""
_PLACES = [b"\0%d" % place for place in range(RING)]
_REVISION = b"\0revision"
_DONE = b"\0done/"
_REMEDY = "to start afresh and delete that state, restart once with discard_unusable_state = true"

log = logging.getLogger(__name__)

Change = tuple[bytes, bytes | None]
"""A record to write to the state topic: a key, and its value or None for a tombstone."""


@dataclass
class _Restoring:
    """A series whose snapshot has been loaded, with the entries that remain to be replayed."""

    series: str
    forecaster: Forecaster
    """The forecaster that holds the series, under the settings that the replay has reached."""
    entries: deque[Entry]


class StateLog:
    """The changelog of one shard, which turns its output into records and restores it from them.

    It does no I/O: the caller writes the records, and reads them back.
    """

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._settings = {each: _as_json(each.settings) for each in shard.forecasters.values()}
        self._journals: dict[str, range] = {}
        """For each series that has a snapshot, the sequence numbers of its entries since."""
        self._with_old_entries: set[str] = set()
        """The series whose ring also holds entries from before the snapshot, as in formats 1 and
        2."""
        self._outdated: set[str] = set()
        """The series whose newest record was written under settings other than the current ones."""
        self._models = {each: each.models.keys for each in shard.forecasters.values()}
        self._dropped: dict[str, list[str]] = {}
        """The keys of the models that have stopped running since each series' last record."""
        self._required: set[str] = set()
        """The series that must have a snapshot among the next changes."""
        self._unwanted: list[str] = []
        """The series that are set aside, and whose records the settings ask to have deleted."""

    def changes(self, output: Output) -> list[Change]:
        """Return the records that store the changes behind `output`.

        Call it before the shard observes another batch, since snapshots are taken from the shard's
        current state.
        """
        changes = self.discard() + [
            change
            for group, issued in output.issued.items()
            for change in self._changes(self._shard.forecasters[group], issued)
        ]
        for group, reissued, _ in output.reissued:
            forecaster = self._shard.forecasters[group]
            for row in reissued.rows.tolist():
                series = forecaster.series_index.names[row]
                # A schedule is kept for scoring, which only a snapshot can store. A revision
                # changes no learnt state, so a small record is enough.
                if reissued.gate or series in self._outdated or series not in self._journals:
                    changes += self._replace_journal(series)
                else:
                    revision = Revision(forecaster.outlooks.revisions.dump(row))
                    changes.append((series.encode() + _REVISION, pack(revision)))
        for series in sorted(self._required):
            changes += self._replace_journal(series)
        return changes

    def require_snapshots(self, series: Iterable[str]) -> None:
        """Have the next `changes` store the whole of some series, if they are in the shard."""
        self._required.update(name for name in series if name in self._shard)

    def mark_done(self, events: Iterable[str]) -> list[tuple[bytes, bytes]]:
        """Return the records that keep the actions of some events, by id, from being repeated."""
        return [(_DONE + each.encode(), b"1") for each in events]

    def discard(self) -> list[Change]:
        """Drop the unusable state that the settings ask to discard, and return its tombstones."""
        changes: list[Change] = []
        if self._unwanted:
            log.warning("discarding the unusable state of %d series", len(self._unwanted))
        while self._unwanted:
            if aside := self._shard.set_aside.pop(self._unwanted.pop(), None):
                changes += [(key, None) for key, _ in aside.records]
        return changes

    def tombstones(self, expired: Iterable[str]) -> list[Change]:
        """Return a tombstone for every key of the `expired` series, and stop tracking them."""
        changes: list[Change] = []
        for series in expired:
            self._forget(series)
            changes += [(series.encode() + suffix, None) for suffix in (b"", *_PLACES, _REVISION)]
        return changes

    def snapshot(self, series: str) -> tuple[bytes, bytes]:
        """Return the key and the packed value of a snapshot of one series' current state."""
        forecaster = self._shard.forecaster_of(series)
        snapshot = Snapshot(series, self._settings[forecaster], forecaster.dump(series))
        return series.encode(), pack(snapshot)

    def snapshots(self) -> Iterator[tuple[bytes, bytes]]:
        """Yield the records that restore the whole shard, in the order of its `names`.

        That is a snapshot of each series, or the records that it had if it is set aside.
        """
        for series in self._shard.names:
            aside = self._shard.set_aside.get(series)
            yield from aside.records if aside else [self.snapshot(series)]

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Restore series that the shard does not hold yet, from the newest value of each key.

        Older formats are upgraded, and state learnt under other settings is migrated. A series
        whose records are damaged or cannot be migrated is set aside. Raises `NewerStateError` if a
        record is from a newer release.
        """
        earlier: dict[bytes, Forecaster] = {}
        set_aside, done = self._shard.set_aside, (key for key in records if key.startswith(_DONE))
        self._shard.effects.done.update(key.removeprefix(_DONE).decode() for key in done)
        before, keys = len(set_aside), deque(key for key in records if b"\0" not in key)
        while keys:
            self._restore_some(keys, records, earlier)
        self._models = {each: each.models.keys for each in self._models}
        if count := len(set_aside) - before:
            series, aside = next(reversed(set_aside.items()))
            log.warning("set aside %d series, such as %r: %s", count, series, aside.cause)

    def _restore_some(
        self, keys: deque[bytes], records: Mapping[bytes, bytes], earlier: dict[bytes, Forecaster]
    ) -> None:
        """Take about one replay batch of series from the front of `keys`, and restore them."""
        waiting, entry_count = dict[bytes, _Restoring](), 0
        while keys and entry_count < _REPLAY_BATCH:
            key = keys.popleft()
            try:
                waiting[key] = self._open(key, records, earlier)
                entry_count += 1 + len(waiting[key].entries)
            except Exception as error:
                self._set_aside(key, records, earlier, error)
        try:
            self._catch_up(list(waiting.values()), records, earlier)
        except Exception as error:
            for key, each in waiting.items():
                if len(waiting) == 1:
                    self._set_aside(key, records, earlier, error)
                else:  # alone, each shows whether it is at fault
                    self._unload(each.series, earlier)
                    self._restore_some(deque([key]), records, earlier)

    def _open(
        self, key: bytes, records: Mapping[bytes, bytes], earlier: dict[bytes, Forecaster]
    ) -> _Restoring:
        """Load the snapshot under `key`, and return its series with the entries to replay."""
        snapshot = unpack(records[key], Snapshot)
        if (series := snapshot.series).encode() != key:
            raise StateError("the state is damaged: it is that of another series")
        # Unpacked first, so that no other fault hides a record from a newer release.
        ring = [records.get(key + place) for place in _PLACES]
        unpacked = [unpack(packed, Entry) if packed else None for packed in ring]
        check_meaning(_parsed(snapshot.settings)[0], self._shard.forecaster_of(series).settings)
        forecaster = self._forecaster(series, snapshot.settings, earlier)
        forecaster.load(series, upgrade(snapshot.arrays, forecaster))
        _revise(forecaster, series, records)
        entries = deque(_since(first := _next_sequence(forecaster, series), unpacked))
        self._journals[series] = range(first, first + len(entries))
        if sum(map(bool, ring)) > len(entries):
            self._with_old_entries.add(series)
        return _Restoring(series, forecaster, entries)

    def _set_aside(
        self,
        key: bytes,
        records: Mapping[bytes, bytes],
        earlier: dict[bytes, Forecaster],
        error: Exception,
    ) -> None:
        """Keep the records of a series that failed with `error`, or raise that if it is general."""
        if isinstance(error, NewerStateError | MemoryError):
            raise error
        self._unload(series := key.decode(errors="replace"), earlier)
        own = (key + suffix for suffix in (b"", *_PLACES, _REVISION))
        found = [(each, records[each]) for each in own if each in records]
        cause = error if isinstance(error, StateError) else f"the state is damaged: {error!r:.200}"
        is_new = series not in self._shard.set_aside
        self._shard.set_aside[series] = SetAside(f"{cause}; {_REMEDY}", found, _heard_at(found))
        if is_new and self._shard.forecaster_of(series).settings.discard_unusable_state:
            self._unwanted.append(series)

    def _unload(self, series: str, earlier: dict[bytes, Forecaster]) -> None:
        """Undo a restore of one series that was begun."""
        self._forget(series)
        for forecaster in (self._shard.forecaster_of(series), *earlier.values()):
            forecaster.outlooks.earlier_gates.pop(series, None)
            if series in forecaster.series_index.rows:
                forecaster.series_index.forget(series)

    def _catch_up(
        self,
        restoring: list[_Restoring],
        records: Mapping[bytes, bytes],
        earlier: dict[bytes, Forecaster],
    ) -> None:
        """Replay each entry under the settings of its time, and then migrate to the current ones.

        `earlier` caches a temporary forecaster for each set of past settings.
        """
        while any(each.entries for each in restoring):
            stretches = defaultdict[tuple[Forecaster, journal.Roster], list[tuple[str, Entry]]](
                list
            )
            for each in (each for each in restoring if each.entries):
                if settings := each.entries[0].settings:
                    _move(each, self._forecaster(each.series, settings, earlier))
                    _revise(each.forecaster, each.series, records)
                    due.skip_added_gates(each.forecaster, each.entries[0].now, [each.series])
                roster = journal.roster_of(each.entries[0])
                stretch = stretches[each.forecaster, roster]
                stretch.append((each.series, each.entries.popleft()))
                while each.entries and not journal.follows_change(each.entries[0], roster):
                    stretch.append((each.series, each.entries.popleft()))
            for (forecaster, _), stretch in stretches.items():
                journal.replay(forecaster, stretch)
        for each in restoring:
            if each.forecaster is not (own := self._shard.forecaster_of(each.series)):
                self._outdated.add(each.series)
                _move(each, own)

    def _forecaster(
        self, series: str, stored: bytes, earlier: dict[bytes, Forecaster]
    ) -> Forecaster:
        """Return the shard's forecaster for a series if it has the `stored` settings.

        Otherwise return the one in `earlier` that has them, which is created if necessary.
        """
        settings, text = _parsed(stored)
        if text == self._settings[own := self._shard.forecaster_of(series)]:
            return own
        if text not in earlier:
            earlier[text] = Forecaster(settings)
        return earlier[text]

    def _changes(self, forecaster: Forecaster, issued: Issued) -> Iterator[Change]:
        """Yield each series' journal entries for a batch, or its snapshot if one is due."""
        if gone := sorted(self._models[forecaster] - forecaster.models.keys):
            for series in forecaster.series_index.rows:
                self._dropped[series] = self._dropped.get(series, []) + gone
        self._models[forecaster], observed = forecaster.models.keys, issued.observed
        taken: dict[str, list[int]] = {}
        for i in np.flatnonzero(observed.steps.taken).tolist():
            taken.setdefault(observed.readings.series[i], []).append(i)
        entries = journal.entries_of(issued, len(forecaster.settings.known))
        sequences = forecaster.presence.state.sequence[observed.rows].tolist()
        for series, positions in taken.items():
            key, after = series.encode(), sequences[positions[0]]
            before = after - len(positions)
            # A hash of the name staggers the snapshots of series that started together.
            stagger, held = zlib.crc32(key), self._journals.get(series)
            if (
                held is None
                or series in self._required
                or series in self._shard.redated
                or after - held.start >= RING  # possible if an earlier release wrote them
                or (before + stagger) // _SNAPSHOT_EVERY < (after + stagger) // _SNAPSHOT_EVERY
            ):
                yield from self._replace_journal(series)
                continue
            self._journals[series] = range(held.start, after + 1)
            if series in self._outdated:
                self._outdated.remove(series)
                entries[positions[0]].settings = self._settings[forecaster]
            if series in self._dropped:
                entries[positions[0]].dropped = self._dropped.pop(series)
            for sequence, i in enumerate(positions, before + 1):
                entries[i].sequence = sequence
                yield key + _PLACES[sequence % RING], pack(entries[i])

    def _replace_journal(self, series: str) -> list[Change]:
        """Return a series' snapshot, with tombstones for the journal entries that it replaces.

        If they stayed in the topic, the entries would take more space than the snapshot.
        """
        key, packed = self.snapshot(series)
        used = range(RING) if series in self._with_old_entries else self._journals.get(series, ())
        self._forget(series)
        first = _next_sequence(self._shard.forecaster_of(series), series)
        self._journals[series] = range(first, first)
        return [(key, packed), *((key + _PLACES[sequence % RING], None) for sequence in used)]

    def _forget(self, series: str) -> None:
        self._journals.pop(series, None)
        self._dropped.pop(series, None)
        self._with_old_entries.discard(series)
        self._outdated.discard(series)
        self._required.discard(series)
        self._shard.redated.discard(series)


def settings_in(key: bytes, packed: bytes) -> ForecastSettings | None:
    """Return the settings that a record of the state names, or None if it names none.

    A snapshot does, and so does the first journal entry after a change. A record that cannot be
    read gives None, and is left for the restore to report.
    """
    series, _, place = key.partition(b"\0")
    with suppress(StateError):
        if key == series:
            return _parsed(unpack(packed, Snapshot).settings)[0]
        if place.isdigit() and (stored := unpack(packed, Entry).settings):
            return _parsed(stored)[0]
    return None


def _heard_at(records: Iterable[tuple[bytes, bytes]]) -> int | None:
    """Return the wall clock at a series' newest reading, as far as its records still show it."""
    times = []
    for key, packed in records:
        with suppress(StateError, KeyError, ValueError):
            if b"\0" not in key:
                stored = unpack(packed, Snapshot).arrays["presence"]["heard_at"]
                times.append(np.frombuffer(stored, "<i8").item())
            elif not key.endswith(_REVISION):
                times.append(unpack(packed, Entry).now)
    return max(times, default=None)


def _move(restoring: _Restoring, new: Forecaster) -> None:
    """Migrate a series to the forecaster `new`, unless it is there already."""
    series, old = restoring.series, restoring.forecaster
    if new is not old:
        new.load(series, migrate(old.dump(series), old.settings, new.settings))
        before, after = ((each.settings.gate, each.settings.timezone) for each in (old, new))
        if old.outlooks.gates and new.outlooks.gates and before != after:
            new.outlooks.earlier_gates[series] = old.outlooks.gates
        old.series_index.forget(series)
        restoring.forecaster = new


def _revise(forecaster: Forecaster, series: str, records: Mapping[bytes, bytes]) -> None:
    """Load a series' stored revision record, unless its state has a later revision already."""
    if not (forecaster.settings.reissues and (packed := records.get(series.encode() + _REVISION))):
        return
    stored = unpack(packed, Revision)
    revisions, row = forecaster.outlooks.revisions, forecaster.series_index.rows[series]

    def order() -> tuple[int, int]:
        return revisions.state.slot[row], revisions.state.number[row]

    own, own_order = revisions.dump(row), order()
    if all(len(stored.arrays.get(name, b"")) == len(data) for name, data in own.items()):
        revisions.load(row, stored.arrays)
        if order() < own_order:
            revisions.load(row, own)


def _next_sequence(forecaster: Forecaster, series: str) -> int:
    return int(forecaster.presence.state.sequence[forecaster.series_index.rows[series]]) + 1


def _since(sequence: int, ring: list[Entry | None]) -> Iterator[Entry]:
    """Yield the consecutive entries from `sequence` on. Any others in the ring are older."""
    while (entry := ring[sequence % RING]) and entry.sequence == sequence:
        yield entry
        sequence += 1


def _as_json(settings: ForecastSettings) -> bytes:
    # Left out unless they are set, so that earlier releases can still read the state.
    unset = {name for name in ("context", "ask_every") if getattr(settings, name) is None}
    unset.add("discard_unusable_state")  # it has no bearing on what is learnt
    return ForecastSettings(**settings.forecast_fields()).model_dump_json(exclude=unset).encode()


@lru_cache(maxsize=64)
def _parsed(stored: bytes) -> tuple[ForecastSettings, bytes]:
    """Return the stored settings, and their JSON as this release would write it."""
    try:
        settings = ForecastSettings.model_validate_json(stored)
    except ValidationError as error:
        raise NewerStateError(f"the state may be from a newer release: {describe(error)}") from None
    return settings, _as_json(settings)
