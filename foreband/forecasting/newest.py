"""Replays a history to its end, and keeps only each series' last message."""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd

from foreband.evaluation.replay.feed import Feed, TimedGates
from foreband.schemas.capacities import Capacities
from foreband.schemas.hierarchy import ReconciledForecast, ReconciledSchedule
from foreband.schemas.messages import Forecast, Schedule, to_milliseconds
from foreband.stream.core.batches import Observed
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.models.active import ActiveModels
from foreband.stream.reconciliation import Closed
from foreband.stream.reconciliation.setup import Trees
from foreband.training.data.history import History
from foreband.training.recipe import Progress

_RECENT_HORIZONS = 4
_LEAST_RECENT = 36
"""A chart shows the readings of the last few horizons, but at least this many."""


class Newest(NamedTuple):
    """What is kept from the end of a replay. Each dictionary is by series."""

    messages: dict[str, Forecast]
    """The last forecast, or with gates the last schedule."""
    reconciled: dict[str, ReconciledForecast]
    """The last reconciled forecast of each series in a hierarchy."""
    lacking: dict[str, dict[str, int]]
    """The number of targets at which a known covariate or a member's column had no value, for each
    that lacked any."""
    recent: dict[str, pd.Series]
    """The last readings, indexed by their times in milliseconds since 1970."""


def replay_to_end(
    histories: Mapping[str, History],
    models: Mapping[str, ActiveModels],
    gates: TimedGates,
    trees: Trees | None,
    capacities: Capacities,
    progress: Progress,
) -> Newest:
    """Replay some groups through one shard, and return the messages that it would publish last.

    With `gates`, those are the schedules of the last gate. The earlier gates are issued too, since
    a schedule is calibrated on those before it.
    """
    feed = Feed(histories, models, capacities=capacities)
    shard, steps = feed.shard, {group: history.steps() for group, history in histories.items()}
    last_slots = {
        name: slot
        for own in steps.values()
        for name, slot in own.groupby("series")["slot"].max().items()
    }
    stage = trees.open() if trees else None
    texts: dict[str, bytes] = {}
    closed: dict[str, Closed] = {}
    # The newest readings get a batch of their own, since a batch is encoded whole or not at all.
    cuts = [int(history.time[-1]) for history in histories.values()]
    for batch in feed.batches(progress, gates, cuts=cuts):
        if gates:
            is_last = any(asked.now == gates[-1].gate.time for asked in batch.asked.values())
        else:
            is_last = any(_ends_a_series(each, last_slots) for each in batch.observed.values())
        answers = feed.answers(batch)
        output = (
            shard.issue(batch, answers) if is_last else shard.forecast(batch, answers, replay=True)
        )
        for _, series, text, _ in output.forecasts + output.schedules:
            texts.pop(series, None)  # so that the last messages are in the order of publication
            texts[series] = text
        if (
            trees
            and stage is not None
            and (parts := trees.parts(shard, output, shard.effects.take_changes().removed))
        ):
            closed |= {c.names[0]: c for c in stage.replay(parts) if c.gate or not gates}

    decode = msgspec.json.Decoder(Schedule if gates else Forecast).decode
    newest = Newest({name: decode(text) for name, text in texts.items()}, {}, {}, {})
    if trees and stage is not None:
        closed |= {c.names[0]: c for c in stage.close_all() if c.gate or not gates}
        kind = ReconciledSchedule if gates else ReconciledForecast
        for each in closed.values():
            for name, text in encode_reconciled(each, trees.settings):
                newest.reconciled[name] = msgspec.json.decode(text, type=kind)
    for group, forecaster in shard.forecasters.items():
        newest.recent.update(_recent(steps[group], forecaster))
        for name in forecaster.series_index.rows.keys() & newest.messages.keys():
            newest.lacking[name] = _lacking(forecaster, newest.messages[name])
    return newest


def _ends_a_series(observed: Observed, last_slots: Mapping[str, int]) -> bool:
    """Return whether a batch holds the last origin of any series."""
    origins = zip(observed.advancing.tolist(), observed.origins.slot.tolist(), strict=True)
    return any(slot == last_slots[observed.readings.series[i]] for i, slot in origins)


def _lacking(forecaster: Forecaster, message: Forecast) -> dict[str, int]:
    """Count the targets of a message at which each column for the future had no value in time."""
    if not (wanted := forecaster.settings.published_ahead):
        return {}
    first, count = to_milliseconds(message.target_times[0]), len(message.target_times)
    cutoff = to_milliseconds(message.gate) if isinstance(message, Schedule) else first
    slot = forecaster.grid.labelling(np.array([first]))
    values = forecaster.store.as_of([message.series], slot, np.array([cutoff]), count)[0]
    counts = zip(forecaster.settings.stored_covariates, np.isnan(values).sum(axis=1), strict=True)
    return {name: int(count) for name, count in counts if count and name in wanted}


def _recent(steps: pd.DataFrame, forecaster: Forecaster) -> dict[str, pd.Series]:
    """Return each series' last readings, with NaN at a step that has none."""
    count = max(_RECENT_HORIZONS * forecaster.settings.horizon, _LEAST_RECENT)
    found = {}
    for name, own in steps.groupby("series").tail(count).groupby("series"):
        last = int(own["slot"].max())
        slots = np.arange(max(last - count + 1, int(own["slot"].min())), last + 1)
        values = own.set_index("slot")["value"].reindex(slots).to_numpy()
        found[str(name)] = pd.Series(values, forecaster.grid.label(slots))
    return found
