"""The function `foreband.training_examples`."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from foreband.api.arguments import Covariates, Names, read_frame, settings_of
from foreband.api.zones import with_zone
from foreband.arrays import Floats, Singles
from foreband.schemas.manifest import Manifest
from foreband.stream.core.base.grid import Grid
from foreband.tables.events import EventSource
from foreband.training.data.examples import Examples, check_seed
from foreband.training.data.history import History, parse_bounds
from foreband.training.data.manifest import manifest_of


@dataclass(frozen=True, eq=False, repr=False)
class TrainingExamples:
    """One example for each origin of each series, in time order. docs/tensors.md has the details.

    Attributes:
        inputs: The float32 tensors that a served graph gets, by name, each [examples, ...].
        outcomes: [examples, horizon] The values that followed each origin, as float32
            `(value - centre) / scale`, clipped to 100 either way. They are NaN where the reading
            is missing, is a suspected outlier, or lies past the end.
        centre: [examples] The mean of each origin's window, in the series' units.
        scale: [examples] The deviation of each origin's window, in the series' units.
        series: [examples] The name of each example's series.
        times: [examples] Each origin in UTC, which a forecast calls `issued_at`.
        manifest: The manifest with which to publish a graph that takes all `inputs`. Its `levels`
            are the quantile levels to forecast, and its `features` name the last axis of `targets`.
    """

    inputs: dict[str, Singles]
    outcomes: Singles
    centre: Floats
    scale: Floats
    series: NDArray[np.object_]
    times: pd.DatetimeIndex
    manifest: Manifest

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<{len(self)} training examples with the inputs {self.manifest.inputs}>"


def training_examples(
    frame: pd.DataFrame,
    *,
    target: Names = (),
    time: str | None = None,
    series_column: str | None = None,
    label: Literal["start", "end"] | None = None,
    known: Names = (),
    past: Names = (),
    covariates: Covariates = None,
    events: EventSource | None = None,
    train_from: str | datetime | None = None,
    train_to: str | datetime | None = None,
    seed: int = 0,
    **settings: Any,
) -> TrainingExamples:
    """Return the tensors that a served graph would have been given, and the values that followed.

    The readings are replayed through the same code as in the service, so no input holds anything
    that was unknown at its origin. An origin is left out while under half of its window has
    readings, while its meter is stuck, and if none of its outcomes is known. This needs no torch.

    Args:
        frame: The readings, with their times in a column or in the index. It may be wide, with a
            column for each series, or long, with a column that names the series.
        target: The column or columns to forecast. By default it is every column of numbers that is
            not a covariate.
        time: The column that holds the times, if it is not found by itself.
        series_column: The column that names the series in a long frame.
        label: Whether a time is the "start" or the "end" of its step. By default it is the start,
            unless the frame shows otherwise.
        known: The columns of covariates whose future values are known in advance, such as a
            weather forecast.
        past: The columns of covariates that are known only up to the latest reading.
        covariates: A DataFrame or file of covariates at any step, or a list of them. `known` and
            `past` choose its columns, and by default all are known. Pair one with its own options
            as in `(weather, {"timezone": "UTC"})`; see docs/covariates.md.
        events: Outages, exclusions and other events, as a file, a DataFrame or a list of dicts with
            `series`, `kind`, `from` and `to`; see docs/events.md.
        train_from: The time before which rows are left out. Like the next, it is in the setting
            `timezone` unless it names a zone.
        train_to: The time from which rows are left out, as origins and as outcomes.
        seed: The seed of the random sample of origins that is kept if there are more than 180,000
            of them, or more than 1 GiB of inputs.
        **settings: Any forecast setting of docs/settings.md, such as `horizon`, `timezone`,
            `country` or `coverages`. By default `timezone` is that of the frame's times, or UTC.

    Returns:
        A `TrainingExamples`, with the `inputs`, `outcomes`, `centre`, `scale`, `series` and `times`
        of the examples, and the `manifest` for a graph that is trained on them.

    Raises:
        ForebandError: If the frame cannot be read or is too short, or an argument is wrong.

    >>> hours = pd.date_range("2026-01-01", periods=400, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> examples = training_examples(frame, horizon=3)
    >>> examples.inputs["window"].shape, examples.outcomes.shape
    ((316, 2, 168), (316, 3))
    >>> examples.series[0], str(examples.times[0])
    ('load', '2026-01-04 11:00:00+00:00')
    >>> (examples.centre[0] + examples.scale[0] * examples.outcomes[0]).round().tolist()
    [112.0, 113.0, 114.0]
    """
    check_seed(seed)
    given = with_zone(settings_of(known, past, settings), settings, frame, time)
    table = read_frame(frame, given, target, time, series_column, label, covariates, events)
    history = History(table, given, *parse_bounds(given, train_from, train_to))
    found = Examples.of(history, seed)
    origins = Grid(history.settings).label(found.slot).astype("datetime64[ms]")
    return TrainingExamples(
        found.inputs,
        found.outcomes,
        found.centre,
        found.scale,
        np.array(found.names, object)[found.series],
        pd.DatetimeIndex(origins, tz=UTC),
        manifest_of("external", history, found, seed),
    )
