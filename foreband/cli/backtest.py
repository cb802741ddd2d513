"""The `backtest` command."""

import sys
from pathlib import Path
from typing import Annotated

from foreband.cli.flags import (
    Delay,
    Device,
    EventFile,
    Every,
    FileFlags,
    ForecastFlags,
    Jobs,
    OnlyGroup,
    OperatorFlags,
    Report,
    Seed,
    TrainFrom,
    flag,
    given,
)
from foreband.cli.printing import progress_bar
from foreband.schemas.messages import DEFAULT_GROUP


def backtest(
    file: FileFlags,
    forecast: ForecastFlags,
    operator: OperatorFlags,
    events: EventFile = None,
    delay: Delay = None,
    model: Annotated[
        list[str] | None,
        flag("A recipe, fallback, NAME@VERSION, or any form of --member. Repeatable.", "NAME"),
    ] = None,
    group: OnlyGroup = None,
    train_from: TrainFrom = None,
    test_from: Annotated[str | None, flag("Default: the last quarter is tested.", "TIME")] = None,
    test_to: Annotated[str | None, flag("Leave out rows from this time on.", "TIME")] = None,
    out: Annotated[
        Path | None, flag("Write every forecast, as CSV, xlsx or Parquet.", "FILE")
    ] = None,
    report: Report = None,
    alerts: Annotated[
        Path | None, flag("Write the scores of the overload alerts, as --out does.", "FILE")
    ] = None,
    all_scores: Annotated[
        bool, flag("Print every score and test too.", None, "--all-scores")
    ] = False,
    retrain: Annotated[bool, flag("Retrain as the service would.", None, "--retrain")] = False,
    every: Every = None,
    seed: Seed = 0,
    device: Device = None,
    jobs: Jobs = None,
    scheduler: Annotated[str | None, flag("Replay on this Dask cluster.", "ADDRESS")] = None,
) -> None:
    """Train on one period, replay the next, and score it beside naive forecasts.

    \b
    foreband backtest export.csv --target demand --test-from 2025-01-01 --report report.html
    """
    from foreband.cli.results import each_group, print_backtest
    from foreband.evaluation.backtest.run import backtest_groups
    from foreband.evaluation.grouping import each_with_events, tables_by_group
    from foreband.evaluation.members import with_columns, with_stored
    from foreband.report.outputs import check_outputs, write_backtest
    from foreband.schemas.capacity_file import read_capacities
    from foreband.stream.groups import Groups
    from foreband.training.data.declared import read_declared
    from foreband.training.data.history import parse_bounds

    everything = forecast.settings(operator, retraining=given(every=every, device=device))
    inputs = everything.hierarchy, everything.capacities, forecast.config, events
    check_outputs(out, report, *file.paths, *inputs, alerts=alerts)
    capacities = read_capacities(everything.capacities) if everything.capacities else None
    everything.group(group)  # raises for an unknown one
    models, groups = model or ["default"], Groups.of(everything, from_models=False)
    completed = {
        name: with_stored(each, models, everything.repository)
        for name, each in groups.settings.items()
    }
    bounds = parse_bounds(completed[group or DEFAULT_GROUP], train_from, test_from, test_to)
    groups = Groups(completed, groups.patterns)
    declared = read_declared(events, groups, group, file.date_order)
    results = backtest_groups(
        each_with_events(
            tables_by_group(groups, lambda own: file.read(with_columns(own, models)), group),
            declared,
        ),
        models,
        *bounds,
        members=forecast.members or (),
        repository=everything.repository,
        seed=seed,
        retraining=everything.retraining if retrain or every not in (None, "never") else None,
        device=everything.retraining.device,
        delay=delay,
        hierarchy=everything.hierarchy,
        capacities=capacities,
        jobs=jobs,
        scheduler=scheduler,
        keep_forecasts=out is not None,
        track=progress_bar,
    )
    write_backtest(results, out, report, alerts)
    for result in each_group(results, sys.stdout):
        print_backtest(result, all_scores)
