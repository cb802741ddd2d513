"""Commands that fit models."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from foreband.cli.flags import (
    Device,
    Every,
    FileFlags,
    ForecastFlags,
    GroupName,
    OperatorFlags,
    flag,
    given,
)
from foreband.cli.printing import progress_bar, wrapped
from foreband.schemas.errors import SettingsError

Seed = Annotated[int, flag("The same seed gives the same model (default 0).", "N")]
TrainFrom = Annotated[str | None, flag("Leave out earlier rows.", "TIME")]
Delay = Annotated[str | None, flag("With --gate: how late readings arrive.", "DURATION")]
Report = Annotated[Path | None, flag("Write a self-contained HTML page.", "FILE")]
Jobs = Annotated[int | None, flag("Threads to replay on. Default: one a core.", "N")]


class Server(StrEnum):
    local = "local"
    gpu = "gpu"


def train(
    file: FileFlags,
    forecast: ForecastFlags,
    model: Annotated[str | None, flag("A recipe's name or .toml file.", "RECIPE")] = None,
    group: GroupName = None,
    train_from: TrainFrom = None,
    train_to: Annotated[str | None, flag("Leave out rows from this time on.", "TIME")] = None,
    server: Annotated[
        Server | None, flag("The Triton to write config.pbtxt for. Default: as before, or local.")
    ] = None,
    seed: Seed = 0,
    device: Device = None,
) -> None:
    """Fit a recipe, and write a new version into a model repository.

    \b
    foreband train load.csv --target demand --horizon 48 --country FR --repository models
    """
    from foreband.inference import Repository, Target
    from foreband.training.data.history import History, parse_bounds
    from foreband.training.default.default_recipe import on_device
    from foreband.training.recipes.assembly import find_recipe
    from foreband.training.train import train

    everything = forecast.settings(retraining=given(device=device))
    if everything.repository is None:
        raise SettingsError("say where the model goes, with --repository DIR")
    settings = everything.group(group)
    recipe = on_device(find_recipe(model or "default"), everything.retraining.device)
    if model and not group:
        settings = settings.changed(model=recipe.name)
    history = History(file.read(settings), settings, *parse_bounds(settings, train_from, train_to))
    repository = Repository(everything.repository)
    with progress_bar(f"training {recipe.name}") as progress:
        target: Target | None = server.value if server else None
        version = train(history, recipe, repository, target=target, seed=seed, progress=progress)
    print(f"{version} is in {version.path}")
    print("validation:", ", ".join(f"{k} {v:.4g}" for k, v in version.manifest.validation.items()))


def forecast(
    file: FileFlags,
    forecast: ForecastFlags,
    operator: OperatorFlags,
    model: Annotated[str | None, flag("A name or .toml file, or fallback.", "RECIPE")] = None,
    out: Annotated[Path | None, flag("Write the forecasts, as Parquet or CSV.", "FILE")] = None,
    report: Report = None,
    json: Annotated[bool, flag("Print the messages, as `pipe` does.", None, "--json")] = False,
    delay: Delay = None,
    group: GroupName = None,
    train_from: TrainFrom = None,
    seed: Seed = 0,
    device: Device = None,
    jobs: Jobs = None,
) -> None:
    """Forecast each series from the end of a file.

    It trains a model first, unless --repository has one or --model is fallback.

    \b
    foreband forecast load.csv --target demand --horizon 24 --out next.csv
    """
    import msgspec

    from foreband.cli.results import print_forecast
    from foreband.forecasting.run import run_forecast, settings_for
    from foreband.tables.output.files import write_frame
    from foreband.training.data.history import parse_bounds

    _check_outputs(out, report, file.file, operator.hierarchy, forecast.config)
    everything = forecast.settings(operator, retraining=given(device=device))
    settings = settings_for(everything.group(group), model, everything.repository)
    bounds = parse_bounds(settings, train_from)
    result = run_forecast(
        file.read(settings),
        settings,
        model,
        *bounds,
        repository=everything.repository,
        seed=seed,
        device=everything.retraining.device,
        delay=delay,
        hierarchy=everything.hierarchy,
        jobs=jobs,
        track=progress_bar,
    )
    if out:
        write_frame(result.forecasts, out)
    if report:
        from foreband.report.forecast import write_report

        write_report(result, report)
    print(wrapped(result.summary), file=sys.stderr)
    if json:
        messages = [*result.newest.messages.values(), *result.newest.reconciled.values()]
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(messages))
    else:
        print_forecast(result)
    sys.stdout.flush()
    for note in result.notes:
        print(wrapped(note), file=sys.stderr)


def backtest(
    file: FileFlags,
    forecast: ForecastFlags,
    operator: OperatorFlags,
    delay: Delay = None,
    model: Annotated[
        list[str] | None, flag("A name or .toml file, or fallback. Repeatable.", "RECIPE")
    ] = None,
    group: GroupName = None,
    train_from: TrainFrom = None,
    test_from: Annotated[str | None, flag("Default: the last quarter is tested.", "TIME")] = None,
    test_to: Annotated[str | None, flag("Leave out rows from this time on.", "TIME")] = None,
    out: Annotated[Path | None, flag("Write every forecast, as Parquet or CSV.", "FILE")] = None,
    report: Report = None,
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
    from foreband.cli.results import print_backtest
    from foreband.evaluation.backtest.run import run_backtest
    from foreband.training.data.history import parse_bounds

    _check_outputs(out, report, file.file, operator.hierarchy, forecast.config)
    everything = forecast.settings(operator, retraining=given(every=every, device=device))
    settings = everything.group(group)
    bounds = parse_bounds(settings, train_from, test_from, test_to)
    result = run_backtest(
        file.read(settings),
        settings,
        model or ["default"],
        *bounds,
        repository=everything.repository,
        seed=seed,
        retraining=everything.retraining if retrain or every else None,
        device=everything.retraining.device,
        delay=delay,
        hierarchy=everything.hierarchy,
        jobs=jobs,
        scheduler=scheduler,
        keep_forecasts=out is not None,
        track=progress_bar,
    )
    if out:
        result.write_forecasts(out)
    print_backtest(result, all_scores)
    if report:
        from foreband.report.backtest import write_report

        write_report(result, report)


def _check_outputs(out: Path | None, report: Path | None, *inputs: Path | None) -> None:
    from foreband.report import require_plotly
    from foreband.tables.output.files import check_writable

    check_writable(out, report, inputs=inputs)
    if report:
        require_plotly()
