"""Adds to forecasts the events that they allow for."""

from collections.abc import Sequence

import msgspec
import numpy as np

from foreband.arrays import Integers
from foreband.schemas.events import Events
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.periods import PERIOD_WARNINGS


def with_events(
    forecaster: Forecaster,
    events: Events,
    messages: Sequence[bytes],
    series: Sequence[str],
    warnings: Integers,
    origins: Integers,
    ends: Integers,
) -> list[bytes]:
    """Return JSON forecasts with the field `events` appended, where their `warnings` call for it.

    `origins` and `ends` [messages] are the slots of each origin, and after each last target.
    """
    explained = list(messages)
    for n in np.flatnonzero(warnings & PERIOD_WARNINGS).tolist():
        periods = forecaster.periods.by_series[series[n]]
        ids = (each.event for each in periods if each.bears_on(origins[n], ends[n]))
        own = [events.by_id[each] for each in ids if each in events.by_id]
        explained[n] = b'%b,"events":%b}' % (messages[n][:-1], msgspec.json.encode(own))
    return explained
