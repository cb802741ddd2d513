"""The function `foreband.backtest`."""

from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from foreband.api.arguments import (
    Covariates,
    Limits,
    Models,
    Names,
    capacities_of,
    models_of,
    path_of,
    paths_of,
    read_frame,
    settings_of,
)
from foreband.api.zones import with_zone
from foreband.evaluation.backtest.result import Backtest
from foreband.evaluation.backtest.run import backtest_groups
from foreband.evaluation.grouping import GroupTable
from foreband.evaluation.members import by_name, with_columns, with_stored
from foreband.report.outputs import check_outputs, write_backtest
from foreband.schemas.errors import SettingsError
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.tables.events import EventSource
from foreband.training.data.history import parse_bounds


def backtest(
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
    model: Models = "default",
    members: Models = (),
    repository: str | Path | None = None,
    train_from: str | datetime | None = None,
    test_from: str | datetime | None = None,
    test_to: str | datetime | None = None,
    retrain: bool = False,
    delay: str | None = None,
    hierarchy: str | Path | None = None,
    capacities: Limits = None,
    seed: int = 0,
    out: str | Path | None = None,
    report: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> Backtest:
    """Train on one period, forecast the next step by step, and score those forecasts.

    This is a rolling-origin evaluation, as `foreband backtest` does on a file. It replays the
    readings through the same code as the service, and compares the result with naive forecasts.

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
        model: A recipe's name or .toml file, a scikit-learn or LightGBM regressor, a `Model`,
            "column:NAME" for a forecast in the frame, "NAME@VERSION" for a version in the
            `repository`, or "fallback", which needs no training. Give a list to compare several.
            The verdict is about the first.
        members: Further models, in any of those forms, that are combined online with each `model`.
        repository: A folder of models from `foreband train`. Each recipe that is trained as a
            `model` is published there too.
        train_from: The time before which rows are left out. Like the next two, it is in the
            setting `timezone` unless it names a zone.
        test_from: The time at which training ends and the test begins. By default the last quarter
            of the readings is the test.
        test_to: The time from which rows are left out.
        retrain: If True, retrain during the test as the service would, and also score each recipe
            without that.
        delay: With the setting `gate`, how long after its step a reading arrives, such as "2h".
        hierarchy: A CSV file of `parent,child` rows, whose forecasts are reconciled to add up.
        capacities: Each series' limits, as a CSV file, a DataFrame with its columns, or a mapping
            such as `{"feeder-7": 630}`; see docs/congestion.md.
        seed: The seed of the training. The same seed gives the same model.
        out: A Parquet, CSV or xlsx file for all forecasts, which need not fit in memory.
        report: An HTML file for the charts and tables. This needs the extra `report`.
        jobs: The number of threads that replay the series. By default there is one for each core.
        scheduler: The address of a Dask scheduler, whose workers replay the series instead.
        **settings: Any forecast setting of docs/settings.md, such as `horizon`, `timezone`,
            `country` or `min`. By default `timezone` is that of the frame's times, or else UTC.

    Returns:
        A `Backtest`, with the `verdict` in sentences and the DataFrames `scores`, `series`,
        `weights`, `forecasts`, `totals`, `levels`, `alerts`, `overload_scores` and
        `overload_reliability`.

    Raises:
        ForebandError: If the frame cannot be read, or an argument is wrong.

    >>> hours = pd.date_range("2026-01-01", periods=2000, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> result = backtest(frame, horizon=6, model="fallback")
    >>> result.scores["MAE"].round(1).to_dict()
    {'fallback': 0.0, 'seasonal naive': 0.0, 'persistence': 3.6, 'yesterday': 0.0, 'last week': 0.0}
    >>> result.forecasts["horizon"].head(7).tolist()
    [1, 2, 3, 4, 5, 6, 1]
    """
    if not models_of(model):
        raise SettingsError("model needs at least one recipe, or 'fallback'")
    check_outputs(
        *map(path_of, (out, report, hierarchy)), *paths_of(covariates, events, capacities)
    )
    limits = capacities_of(capacities)
    models, folder = models_of(model), path_of(repository)
    user_settings = with_stored(settings_of(known, past, settings, members), models, folder)
    user_settings = with_zone(user_settings, settings, frame, time, folder, by_name(models))
    table = read_frame(
        frame,
        with_columns(user_settings, models),
        target,
        time,
        series_column,
        label,
        covariates,
        events,
    )
    results = backtest_groups(
        {DEFAULT_GROUP: GroupTable(table, user_settings)},
        models,
        *parse_bounds(user_settings, train_from, test_from, test_to),
        members=models_of(members),
        repository=folder,
        seed=seed,
        retraining=RetrainingSettings() if retrain else None,
        delay=delay,
        hierarchy=path_of(hierarchy),
        capacities=limits,
        jobs=jobs,
        scheduler=scheduler,
    )
    write_backtest(results, path_of(out), path_of(report))
    return results[DEFAULT_GROUP]
