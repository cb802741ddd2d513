"""Builds and replays the journal, which is a log of each series' inputs since its snapshot.

An entry also records the models' outputs, so replaying it needs no model.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from foreband.arrays import Singles
from foreband.stream.core.batches import Issued, ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.state.records import Entry, Start, StoredOutput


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
    if known:
        ahead = observed.inputs["covariates"][:, :known, :, -issued.quantiles.shape[1] :]
        future = np.where(ahead[:, :, 1], ahead[:, :, 0], np.nan).astype("<f4")
        for i, values in zip(advancing, future, strict=True):
            entries[i].future = values.tobytes()
    for answer in issued.answers:
        quantiles, serves = np.asarray(answer.quantiles, "<f4"), bool(answer.serves)
        start = Start(answer.calibration, answer.combination, answer.learnt_until)
        firsts = set(issued.first_answers[answer.key])
        for n in np.flatnonzero(issued.results[answer.key].answered).tolist():
            stored = StoredOutput(answer.key, serves, quantiles[n].tobytes())
            if answer.error_forecast is not None:
                stored.error_forecast = np.asarray(answer.error_forecast[n], "<f4").tobytes()
            if n in firsts:
                stored.start = start
            entries[advancing[n]].answers.append(stored)
    return entries


def follows_change(entry: Entry) -> bool:
    """Return whether the settings or the models changed just before this entry.

    A series' entries must be split there into separate calls of `replay`.
    """
    return bool(entry.settings or entry.dropped) or any(stored.start for stored in entry.answers)


def replay(forecaster: Forecaster, journal: Sequence[tuple[str, Entry]]) -> None:
    """Apply journal entries to a forecaster, which brings its state to where it was after them.

    `journal` pairs each entry with its series. Only the first entry of each series may follow a
    change (see `follows_change`). The forecasts are discarded.
    """
    series, entries = zip(*journal, strict=True)
    starts: dict[str, Start] = {}
    for name, entry in journal:
        begun = {stored.key: stored.start for stored in entry.answers if stored.start}
        starts |= begun
        for key in (*entry.dropped, *begun):
            forecaster.forget_model(key, name)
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
            {i: entry.future for i, entry in enumerate(entries) if entry.future},
            (len(entries), len(forecaster.settings.known), forecaster.settings.horizon),
        ),
    )
    observed = forecaster.observe(readings, replay=True)
    shape = (len(observed.advancing), forecaster.settings.horizon, len(forecaster.settings.levels))
    # Every model is included even if it has no output here, since its earlier forecasts must still
    # be scored.
    recorded: dict[str, dict[int, StoredOutput]] = {key: {} for key in forecaster.model_keys}
    for n, i in enumerate(observed.advancing.tolist()):
        for stored in entries[i].answers:
            if stored.key in recorded:
                recorded[stored.key][n] = stored
    answers = [
        _answer(key, each, starts.get(key, Start()), shape) for key, each in recorded.items()
    ]
    forecaster.issue(observed, answers, replay=True)


def _answer(
    key: str, recorded: Mapping[int, StoredOutput], start: Start, shape: tuple[int, ...]
) -> ModelOutput:
    """Rebuild a model's output for a batch from `recorded`, which is keyed by origin."""
    serves = np.zeros(shape[0], bool)
    serves[list(recorded)] = [stored.serves for stored in recorded.values()]
    error_forecast = {
        n: stored.error_forecast for n, stored in recorded.items() if stored.error_forecast
    }
    return ModelOutput(
        key,
        _stacked({n: stored.quantiles for n, stored in recorded.items()}, shape),
        serves,
        calibration=start.calibration,
        learnt_until=start.learnt_until,
        error_forecast=_stacked(error_forecast, shape[:2]),
        combination=start.combination,
    )


def _stacked(lines: Mapping[int, bytes], shape: tuple[int, ...]) -> Singles:
    """Stack rows of float32 bytes by index into an array of `shape`, with NaN for missing rows."""
    missing = np.full(shape[1:], np.nan, "<f4").tobytes()
    return np.ndarray(
        shape, "<f4", bytearray().join(lines.get(n, missing) for n in range(shape[0]))
    )
