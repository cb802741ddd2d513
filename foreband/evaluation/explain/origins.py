"""The replay of one series up to an origin, for its forecast and a sample of earlier inputs."""

from dataclasses import dataclass

import numpy as np

from foreband.arrays import Floats
from foreband.evaluation.explain.groups import UNITS
from foreband.schemas.errors import DataError
from foreband.schemas.messages import to_datetime
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History

_SAMPLE = 256
"""The rough number of earlier origins whose inputs are kept."""


@dataclass(frozen=True)
class Replayed:
    """The forecast at the newest origin, with the model's inputs there and at earlier origins."""

    inputs: dict[str, np.ndarray]
    """The model's inputs and `UNITS`, with a row for each origin in time order.

    The last row is the origin of the forecast.
    """
    times: list[int]
    """The issue time and then the target times, in milliseconds since 1970."""
    answer: Floats
    """The model's own quantiles in the series' units, as [horizon, levels]."""
    published: Floats
    """The same quantiles after compensation, calibration and the physical limits."""


def replay_to_origin(history: History, active: ActiveModels, asked: int) -> Replayed:
    """Replay `history`, and return its last forecast with a random sample of earlier inputs.

    The core sees every reading. To save time, the model is run only at the newest `asked` origins,
    from which compensation and calibration learn.

    Raises `DataError` if no forecast is issued, or if the last one comes from the fallback.
    """
    forecaster, random = history.forecaster(), np.random.default_rng(0)
    asked_from = history.time[-asked:][0]
    sample, newest = [], None
    for readings in history.batches():
        observed = forecaster.observe(readings)
        origins, dates = observed.origins, observed.dates
        if not len(origins.row):
            continue
        ready = origins.ready & (dates.time[dates.origin] >= asked_from)
        (answers,), failures = active.answer(
            [observed._replace(origins=origins._replace(ready=ready))]
        )
        if failures:
            raise failures[0]
        inputs = observed.inputs | {UNITS: np.stack([origins.centre, origins.scale], axis=1)}
        kept = observed.wanted & (random.random(len(ready)) < _SAMPLE / len(history))
        sample.append((origins.slot[kept], {name: each[kept] for name, each in inputs.items()}))
        newest = inputs, answers[0], forecaster.issue(observed, answers)
    if newest is None:
        raise DataError("no forecast is issued by then; choose a later --at")

    inputs, answer, issued = newest
    origins, dates = issued.observed.origins, issued.observed.dates
    times = dates.time[dates.origin[-1] :][: history.settings.horizon + 1].tolist()
    if issued.source[-1] < 0:
        raise DataError(
            f"the fallback serves at {to_datetime(times[0]).isoformat()}, since the series is "
            "too short, too sparse or stuck, or the model gave no answer or has kept losing to "
            "it; choose another --at"
        )
    earlier = [(slots < origins.slot[-1], part) for slots, part in sample]
    return Replayed(
        {
            name: np.concatenate([*(part[name][kept] for kept, part in earlier), each[-1:]])
            for name, each in inputs.items()
        },
        times,
        origins.centre[-1] + origins.scale[-1] * answer.quantiles[-1].astype(np.float64),
        issued.quantiles[-1],
    )
