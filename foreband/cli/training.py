"""The `train` command."""

import sys
from typing import Annotated

from foreband.cli.flags import (
    Device,
    EventFile,
    FileFlags,
    ForecastFlags,
    Seed,
    ServerFlag,
    TrainFrom,
    flag,
    given,
)
from foreband.cli.printing import progress_bar, wrapped
from foreband.schemas.errors import SettingsError


def train(
    file: FileFlags,
    forecast: ForecastFlags,
    model: Annotated[str | None, flag("A recipe's name or .toml file.", "RECIPE")] = None,
    group: Annotated[str | None, flag("Use the settings of this group.", "NAME")] = None,
    events: EventFile = None,
    train_from: TrainFrom = None,
    train_to: Annotated[str | None, flag("Leave out rows from this time on.", "TIME")] = None,
    server: ServerFlag = None,
    seed: Seed = 0,
    device: Device = None,
) -> None:
    """Fit a recipe, and write a new version into a model repository.

    \b
    foreband train load.csv --target demand --horizon 48 --country FR --repository models
    """
    from foreband.inference import Repository, Target
    from foreband.schemas.holiday_calendar import region_hint
    from foreband.schemas.messages import DEFAULT_GROUP
    from foreband.stream.groups import Groups
    from foreband.training.data.declared import read_declared, with_events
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
    groups = Groups.of(everything, from_models=False)
    declared = read_declared(events, groups, group or DEFAULT_GROUP, file.date_order)
    table = with_events(file.read(settings), declared)
    history = History(table, settings, *parse_bounds(settings, train_from, train_to))
    if hint := region_hint(settings.country):
        print(wrapped(hint), file=sys.stderr)
    repository = Repository(everything.repository)
    with progress_bar(f"training {recipe.name}") as progress:
        target: Target | None = server.value if server else None
        version = train(history, recipe, repository, target=target, seed=seed, progress=progress)
    print(f"{version} is in {version.path}")
    print("validation:", ", ".join(f"{k} {v:.4g}" for k, v in version.manifest.validation.items()))
