"""A series' inputs since its snapshot: written down with the models' answers, and taken again."""

from collections.abc import Mapping, Sequence

import numpy as np

from foreband.arrays import Singles
from foreband.stream.core.batches import Issued, ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.state.records import Entry, Start, StoredOutput


def entries_of(issued: Issued, known: int) -> list[Entry]:
    """An entry for each reading of the batch, with its sequence number still to be set."""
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


def is_turning_point(entry: Entry) -> bool:
    """The settings or the models changed before it, so a replay cannot run through it."""
    return bool(entry.settings or entry.dropped) or any(stored.start for stored in entry.answers)


def replay(forecaster: Forecaster, journal: Sequence[tuple[str, Entry]]) -> None:
    """Take entries again, of which only each series' first may be a turning point."""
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
    # A series that has no entry from a model in this batch must still be scored against it.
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
    """A model's answer to a batch, from what is recorded for some of its origins."""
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
    missing = np.full(shape[1:], np.nan, "<f4").tobytes()
    return np.ndarray(
        shape, "<f4", bytearray().join(lines.get(n, missing) for n in range(shape[0]))
    )
