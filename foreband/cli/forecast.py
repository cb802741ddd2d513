"""The `forecast` command."""

import sys
from pathlib import Path
from typing import Annotated

from foreband.cli.flags import (
    Delay,
    Device,
    EventFile,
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
from foreband.cli.printing import progress_bar, wrapped
from foreband.schemas.messages import DEFAULT_GROUP


def forecast(
    file: FileFlags,
    forecast: ForecastFlags,
    operator: OperatorFlags,
    model: Annotated[
        str | None, flag("A recipe, fallback, chronos-2, or any form of --member.", "NAME")
    ] = None,
    out: Annotated[
        Path | None, flag("Write the forecasts, as CSV, xlsx or Parquet.", "FILE")
    ] = None,
    report: Report = None,
    json: Annotated[bool, flag("Print the messages, as `pipe` does.", None, "--json")] = False,
    events: EventFile = None,
    delay: Delay = None,
    group: OnlyGroup = None,
    train_from: TrainFrom = None,
    seed: Seed = 0,
    device: Device = None,
    jobs: Jobs = None,
) -> None:
    """Forecast each series from the end of a file.

    It trains a model first, unless --repository has one or --model is fallback or chronos-2.

    \b
    foreband forecast load.csv --target demand --horizon 24 --out next.csv
    """
    import msgspec

    from foreband.cli.results import each_group, print_forecast
    from foreband.evaluation.grouping import each_with_events, tables_by_group
    from foreband.forecasting.run import forecast_groups, with_models
    from foreband.report.outputs import check_outputs, write_forecast
    from foreband.schemas.capacity_file import read_capacities
    from foreband.stream.groups import Groups
    from foreband.training.data.declared import read_declared
    from foreband.training.data.history import parse_bounds

    everything = forecast.settings(operator, retraining=given(device=device))
    inputs = everything.hierarchy, everything.capacities, forecast.config, events
    check_outputs(out, report, *file.paths, *inputs)
    capacities = read_capacities(everything.capacities) if everything.capacities else None
    everything.group(group)  # raises for an unknown one
    groups = Groups.of(everything, from_models=False)
    groups = with_models(groups, model, everything.repository, group)
    bounds = parse_bounds(groups.settings[group or DEFAULT_GROUP], train_from)
    declared = read_declared(events, groups, group, file.date_order)
    results = forecast_groups(
        each_with_events(tables_by_group(groups, file.read, group), declared),
        model,
        *bounds,
        members=forecast.members or (),
        repository=everything.repository,
        seed=seed,
        device=everything.retraining.device,
        delay=delay,
        hierarchy=everything.hierarchy,
        capacities=capacities,
        jobs=jobs,
        track=progress_bar,
    )
    write_forecast(results, out, report)
    for result in each_group(results, sys.stderr if json else sys.stdout):
        print(wrapped(result.summary), file=sys.stderr)
        if json:
            messages = [*result.newest.messages.values(), *result.newest.reconciled.values()]
            sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(messages))
            if result.congestion:
                print(wrapped(result.congestion), file=sys.stderr)
        else:
            print_forecast(result)
        sys.stdout.flush()
        for note in (*result.notes, *result.advice):
            print(wrapped(note), file=sys.stderr)
