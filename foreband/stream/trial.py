"""Trial runs on a made-up series, which compile the kernels before a real reading waits on them."""

from typing import NamedTuple

import numpy as np

from foreband.inference import decomposers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import Compensator, Decomposer
from foreband.schemas.messages import DEFAULT_GROUP, Event, Reading
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.core.base import tracking
from foreband.stream.core.batches import ModelOutput
from foreband.stream.core.detection import capacity, drift
from foreband.stream.core.ensemble.residual_history import KEPT
from foreband.stream.core.features import relearning
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.events import periods
from foreband.stream.groups import Groups
from foreband.stream.models.slow import slow_output
from foreband.stream.monitor import Monitor
from foreband.stream.shard import Shard

_SERIES = "trial"
_EVERY_FEATURE = ForecastSettings().changed(
    horizon=48,
    gate="10:00",
    known=("weather",),
    totals=True,
    scenarios=2,
    capacity=1.0,
    members=("chronos-2",),
)


class Footprint(NamedTuple):
    """The bytes that one series of a group takes."""

    state: int
    """Its state while only the fallback runs."""
    model: int
    """The state that a model adds, and that a challenger adds again."""
    forecast: int
    """One of its forecasts as a message. That of a series with longer numbers is larger."""


def run_trial(settings: ForecastSettings) -> Footprint:
    """Run every kernel that a group with these settings needs, and measure one of its series."""
    drift.warm_up()
    capacity.exceedance(np.zeros((1, 1, 2)), np.array([0.1, 0.9]), 0.0)  # a table may set limits
    groups = Groups({DEFAULT_GROUP: settings})
    for name in settings.stored_covariates:
        groups.stores[DEFAULT_GROUP].add(None, name, 0, 0, 0.0)
    shard = Shard(groups)
    times = groups.grids[DEFAULT_GROUP].start(np.arange(3)).tolist()
    batch = shard.observe([Reading(_SERIES, at, 1.0) for at in times], times[-1])
    shape = len(batch.observed[DEFAULT_GROUP].wanted), settings.horizon, len(settings.levels)
    answer = ModelOutput("trial:1", np.zeros(shape, np.float32))
    answers = [answer]
    if settings.slow_members:
        answers.append(
            slow_output(
                batch.observed[DEFAULT_GROUP],
                f"{settings.slow_members[0]}:1",
                *shape[1:],
                lambda *_: None,
            )
        )
    output = shard.issue(batch, {DEFAULT_GROUP: answers})
    Monitor(groups, Settings()).record(shard, output)
    forecaster = shard.forecaster_of(_SERIES)
    arrays = forecaster.dump(_SERIES)
    # The series is too young for a model, so the dump lacks the model's arrays.
    later = [
        rows.dump(0) for name, rows in forecaster.models.components.items() if name not in arrays
    ]
    shard.issue(shard.tick(times[-1] + 400 * DAY, is_last=True), {})
    periods.profile_of(forecaster, _SERIES, times[-1])
    periods.update(forecaster, _SERIES, [Event(series=_SERIES, kind="exclude")])
    relearning.start_like(forecaster.features.state, 0, 1.0)
    return Footprint(
        state=sum(len(data) for part in arrays.values() for data in part.values()),
        model=sum(len(data) for part in later for data in part.values()),
        forecast=max(len(each.forecast) for each in output.forecasts),
    )


def compile_kernels() -> None:
    """Compile, or load from the cache, every kernel that a worker may need with any settings."""
    run_trial(_EVERY_FEATURE)
    tracking.track_each(
        np.zeros((0, 1)),
        np.ones(1),
        np.zeros((0, 1)),
        np.ones(1),
        np.zeros((0, 1, 1)),
        np.zeros((0, 3)),
    )
    shapes = Forecaster(ForecastSettings()).input_shapes
    for kind in decomposers.KINDS.keys() - {"stl"}:  # which has no kernel, and needs an extra
        decomposers.prepared_shapes([Decomposer("parts of a trial", kind)], shapes)
    for kind in decomposers.COMPENSATORS:
        decomposers.compensator_of(Compensator(kind))(np.sin(np.arange(float(KEPT))), 1)
