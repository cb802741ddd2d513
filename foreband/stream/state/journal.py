"""Builds and replays the journal, which is a log of each series' inputs since its snapshot.

An entry also records the models' outputs and the standing capacity alerts, so replaying it needs
neither a model nor the table of capacities as it was.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from msgspec.structs import astuple

from foreband.arrays import Singles
from foreband.stream.core.batches import Issued, ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.slow.members import Answer
from foreband.stream.state.records import Entry, LongOutput, Start, StoredOutput

Roster = tuple[tuple[str, bool], ...]
"""The key of each model that ran, and whether it served."""


def entries_of(issued: Issued, known: int) -> list[Entry]:
    """Return a journal entry for each reading of a batch, with the sequence number left at 0.

    `known` is the number of known covariates, whose future values are recorded too.
    """
    observed, readings = issued.observed, issued.observed.readings
    count = len(readings.series)
    covariates = np.empty((count, 0)) if readings.covariates is None else readings.covariates
    columns = (readings.time, readings.value, covariates, readings.now, readings.silence)
    entries = [
        Entry(0, time, value, current, now, silence, [])
        for time, value, current, now, silence in zip(
            *(each.tolist() for each in columns), strict=True
        )
    ]
    advancing = observed.advancing.tolist()
    for n in np.flatnonzero(observed.faults.any(axis=1)).tolist():
        entries[advancing[n]].faults = observed.faults[n].tolist()
    for i, standing in zip(advancing, issued.detections.standing.tolist(), strict=True):
        entries[i].standing = standing
    if known:
        ahead = observed.inputs["covariates"][:, :known, :, -issued.quantiles.shape[1] :]
        future = np.where(ahead[:, :, 1], ahead[:, :, 0], np.nan).astype("<f4")
        for i, values in zip(advancing, future, strict=True):
            entries[i].future = values.tobytes()
    chosen = issued.chosen
    for answer, answered in zip(chosen.answers, chosen.answered.tolist(), strict=True):
        quantiles = np.asarray(answer.quantiles, "<f4")
        start = Start(answer.calibration, answer.combination, answer.learnt_until, answer.inherits)
        for n, i in enumerate(advancing):
            stored = StoredOutput(answer.key, answer.serves, b"")
            if answered[n]:
                stored.quantiles = quantiles[n].tobytes()
                if answer.error_forecast is not None:
                    stored.error_forecast = np.asarray(answer.error_forecast[n], "<f4").tobytes()
            entries[i].answers.append(cast(LongOutput, stored))
        for n, (slot, whole, _) in answer.held.items():
            own = entries[advancing[n]].answers
            own[-1] = LongOutput(*astuple(own[-1]))
            own[-1].held = slot, np.asarray(whole, "<f4").tobytes()
        for n in chosen.starts:
            entries[advancing[n]].answers[-1].start = start
    return entries


def roster_of(entry: Entry) -> Roster:
    """Return the models that ran for an entry. There are none if it gave no origin."""
    return tuple((stored.key, stored.serves) for stored in entry.answers)


def follows_change(entry: Entry, roster: Roster) -> bool:
    """Return whether the settings changed before this entry, or the models from those of `roster`.

    A series' entries must be split there into separate calls of `replay`.
    """
    return bool(entry.settings or entry.dropped) or roster_of(entry) != roster


def replay(forecaster: Forecaster, journal: Sequence[tuple[str, Entry]]) -> None:
    """Apply journal entries to a forecaster, which brings its state to where it was after them.

    `journal` pairs each entry with its series. All must have the same roster, and only the first
    entry of each series may follow a change (see `follows_change`). The forecasts are discarded.
    """
    series, entries = zip(*journal, strict=True)
    starts: dict[str, Start] = {}
    for name, entry in journal:
        starts |= {stored.key: stored.start for stored in entry.answers if stored.start}
        for key in entry.dropped:
            forecaster.forget(key, name)
    sound = [0] * len(forecaster.settings.covariates)
    readings = Readings(
        series,
        time=np.array([entry.time for entry in entries], np.int64),
        value=np.array([entry.value for entry in entries], np.float64),
        covariates=np.array([entry.covariates for entry in entries], np.float64),
        now=np.array([entry.now for entry in entries], np.int64),
        silence=np.array([entry.silence for entry in entries], bool),
        faults=np.array([entry.faults or sound for entry in entries], np.int64),
        future=_stacked(
            [entry.future for entry in entries],
            (len(entries), len(forecaster.settings.known), forecaster.settings.horizon),
        ),
        standing=np.array([entry.standing for entry in entries], np.int64),
    )
    observed = forecaster.observe(readings, replay=True)
    shape = (len(observed.advancing), forecaster.settings.horizon, len(forecaster.settings.levels))
    recorded = [entries[i].answers for i in observed.advancing.tolist()]
    answers = [
        _answer(outputs, starts.get(outputs[0].key, Start()), shape)
        for outputs in zip(*recorded, strict=True)
    ]
    forecaster.issue(observed, answers, replay=True)


def _answer(recorded: Sequence[LongOutput], start: Start, shape: tuple[int, ...]) -> ModelOutput:
    """Rebuild a model's output for a batch from what was `recorded` at each origin."""
    return ModelOutput(
        recorded[0].key,
        _stacked([stored.quantiles for stored in recorded], shape),
        recorded[0].serves,
        calibration=start.calibration,
        learnt_until=start.learnt_until,
        error_forecast=_stacked([stored.error_forecast for stored in recorded], shape[:2]),
        combination=start.combination,
        inherits=start.inherits,
        held={
            n: Answer(stored.held[0], np.frombuffer(stored.held[1], "<f4").reshape(-1, shape[2]))
            for n, stored in enumerate(recorded)
            if stored.held
        },
    )


def _stacked(lines: Sequence[bytes], shape: tuple[int, ...]) -> Singles:
    """Stack rows of float32 bytes into an array of `shape`, with NaN for the empty ones."""
    missing = np.full(shape[1:], np.nan, "<f4").tobytes()
    return np.ndarray(shape, "<f4", bytearray().join(line or missing for line in lines))
