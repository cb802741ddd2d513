"""A history through the core, keeping only each series' last message."""

from collections import deque
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd

from foreband.evaluation.replay.run import answers_to, gates_until, schedules_at
from foreband.schemas.hierarchy import Hierarchy, ReconciledForecast
from foreband.schemas.messages import Forecast, Schedule, to_milliseconds
from foreband.stream.core.base.gates import Gate
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.forecasts import encode_forecasts
from foreband.stream.encoding.outlooks import encode_reissued, with_outlook
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.models.active import ActiveModels
from foreband.stream.reconciliation import Closed, Reconciliation, parts_of
from foreband.training.data.history import History
from foreband.training.recipe import Progress

_RECENT_HORIZONS = 4
_LEAST_RECENT = 36


class Newest(NamedTuple):
    """Each is by series."""

    messages: dict[str, Forecast]
    """The last forecast, or with gates the last schedule."""
    reconciled: dict[str, ReconciledForecast]
    lacking: dict[str, dict[str, int]]
    """For each known covariate that has any: the targets at which it had no value."""
    recent: dict[str, pd.Series]
    """The last readings, by their times in milliseconds."""


def replay_to_end(
    history: History,
    active: ActiveModels,
    gate: Gate | None,
    delay: int,
    hierarchy: Hierarchy | None,
    progress: Progress,
) -> Newest:
    """The messages come from the service's own encoders, so they are the ones it would publish.

    Every gate up to `gate` is issued, since schedules are calibrated on the earlier ones. Readings
    are `delay` milliseconds late for them.
    """
    settings, forecaster, taken = history.settings, history.forecaster(), 0
    steps = history.steps()
    last_slots = steps.groupby("series")["slot"].max().to_dict()
    gates = deque(gates_until(history, delay, gate.time) if gate else ())
    stage = None if hierarchy is None else Reconciliation(hierarchy, settings, deadline_ms=0)
    messages: dict[str, Forecast] = {}
    closed: dict[str, Closed] = {}
    # The newest readings get a batch of their own, since a batch is encoded whole or not at all.
    cuts = [int(np.searchsorted(history.time, history.time[-1])), *(count for count, _ in gates)]
    for readings in history.batches(cuts=cuts):
        observed = forecaster.observe(readings)
        names = [readings.series[i] for i in observed.advancing.tolist()]
        slots = observed.origins.slot.tolist()
        lines = [n for n, name in enumerate(names) if not gate and slots[n] == last_slots[name]]
        # As in a restore, totals and scenarios that nobody will see are learnt from but not drawn.
        issued = forecaster.issue(observed, answers_to(active, observed), replay=not lines)
        messages |= {each.series: each for each in _rolling(forecaster, issued, lines)}
        if stage is not None and (parts := parts_of(stage.hierarchy, forecaster, issued)):
            stage.take(parts, now=0)
            # History has no clock. A series is missing once another has reported a later step.
            origins = stage.close_all(before=max(part.slot for part in parts))
            closed |= {each.names[0]: each for each in origins}
        taken += len(readings.series)
        while gates and gates[0][0] == taken:
            schedules = schedules_at(forecaster, active, gates.popleft()[1])
            if schedules and not gates:
                for name, _, text in encode_reissued(forecaster, schedules, late=False):
                    messages[name] = msgspec.json.decode(text, type=Schedule)
        progress(len(readings.series) / len(history))
    if stage is not None:
        closed |= {each.names[0]: each for each in stage.close_all()}
    reconciled = {
        name: msgspec.json.decode(text, type=ReconciledForecast)
        for each in closed.values()
        for name, text in encode_reconciled(each, settings)
    }
    lacking = {name: _lacking(forecaster, each) for name, each in messages.items()}
    return Newest(messages, reconciled, lacking, _recent(steps, forecaster))


def _rolling(forecaster: Forecaster, issued: Issued, lines: list[int]) -> list[Forecast]:
    if not lines:
        return []
    texts = encode_forecasts(forecaster, issued)
    if issued.outlook:
        texts = with_outlook(forecaster, texts, issued.outlook, issued.observed.origins.resolution)
    return [msgspec.json.decode(texts[line], type=Forecast) for line in lines]


def _lacking(forecaster: Forecaster, message: Forecast) -> dict[str, int]:
    if not (known := forecaster.settings.known):
        return {}
    first, count = to_milliseconds(message.target_times[0]), len(message.target_times)
    cutoff = to_milliseconds(message.gate) if isinstance(message, Schedule) else first
    slot = forecaster.grid.labelling(np.array([first]))
    values = forecaster.store.as_of([message.series], slot, np.array([cutoff]), count)[0]
    counts = np.isnan(values).sum(axis=1).tolist()
    return {name: count for name, count in zip(known, counts, strict=False) if count}


def _recent(steps: pd.DataFrame, forecaster: Forecaster) -> dict[str, pd.Series]:
    count = max(_RECENT_HORIZONS * forecaster.settings.horizon, _LEAST_RECENT)
    found = {}
    for name, own in steps.groupby("series").tail(count).groupby("series"):
        last = int(own["slot"].max())
        slots = np.arange(max(last - count + 1, int(own["slot"].min())), last + 1)
        values = own.set_index("slot")["value"].reindex(slots).to_numpy()
        found[str(name)] = pd.Series(values, forecaster.grid.label(slots))
    return found
