"""The function `foreband.train`."""

import logging
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, get_args

import pandas as pd

from foreband.api.arguments import Covariates, Names, read_frame, settings_of
from foreband.api.zones import with_zone
from foreband.evaluation.members import by_name
from foreband.evaluation.recipes import recipe_of
from foreband.inference import ModelVersion, Repository, Target
from foreband.inference.protocol import is_model
from foreband.schemas.errors import SettingsError
from foreband.schemas.members import is_unversioned
from foreband.schemas.messages import FALLBACK
from foreband.tables.events import EventSource
from foreband.training.data.history import History, parse_bounds
from foreband.training.recipe import Estimator

log = logging.getLogger("foreband.api")


def train(
    frame: pd.DataFrame,
    *,
    repository: str | Path,
    target: Names = (),
    time: str | None = None,
    series_column: str | None = None,
    label: Literal["start", "end"] | None = None,
    known: Names = (),
    past: Names = (),
    covariates: Covariates = None,
    events: EventSource | None = None,
    model: str | Estimator = "default",
    name: str | None = None,
    train_from: str | datetime | None = None,
    train_to: str | datetime | None = None,
    server: Target | None = None,
    seed: int = 0,
    device: str = "cpu",
    **settings: Any,
) -> ModelVersion:
    """Fit a model, and publish it as a new version, as `foreband train` does for a file.

    Args:
        frame: The readings, with their times in a column or in the index. It may be wide, with a
            column for each series, or long, with a column that names the series.
        repository: The folder of models to publish into. It need not exist.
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
        model: A recipe's name or .toml file, or a scikit-learn or LightGBM regressor. Copies of a
            regressor are fitted, and it is left as it is.
        name: The model's name in the repository. By default it is that of the recipe, or of the
            regressor's class.
        train_from: The time before which rows are left out. Like the next, it is in the setting
            `timezone` unless it names a zone.
        train_to: The time from which rows are left out.
        server: The Triton to write config.pbtxt for, "local" or "gpu". By default a model keeps
            its config, and a new one gets "local".
        seed: The seed of the training. The same seed gives the same model.
        device: The device on which the default network is trained: cpu, auto, cuda or cuda:N.
        **settings: Any forecast setting of docs/settings.md, such as `horizon`, `timezone`,
            `country` or `min`. By default `timezone` is that of the frame's times, or else UTC.

    Returns:
        A `ModelVersion`, with its `name`, its number `version`, its folder `path`, and its
        `manifest`, whose `validation` has the scores on the newest rows.

    Raises:
        ForebandError: If the frame cannot be read or is too short, an argument is wrong, or the
            repository cannot take the version.

    >>> import tempfile
    >>> from sklearn.linear_model import Ridge
    >>> hours = pd.date_range("2026-01-01", periods=400, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(train(frame, model=Ridge(), horizon=3, repository=folder))
    model 'Ridge' version 1
    """
    if not isinstance(repository, str | Path) or repository == "":
        raise SettingsError("say where the model goes, with a folder as repository")
    if server not in (None, *get_args(Target)):
        raise SettingsError(f"server must be {' or '.join(get_args(Target))}, not {server!r}")
    if name == FALLBACK:
        raise SettingsError(f"the name {name!r} is taken; give the model another")
    if is_model(model) or is_unversioned(model) or not (recipe := recipe_of(model, device)):
        raise SettingsError("this model needs no training; train takes a recipe or a regressor")
    from foreband.training.train import train

    given = settings_of(known, past, settings).changed(model=name or next(iter(by_name([model]))))
    given = with_zone(given, settings, frame, time, Path(repository), [given.model])
    table = read_frame(frame, given, target, time, series_column, label, covariates, events)
    history = History(table, given, *parse_bounds(given, train_from, train_to))
    version = train(history, recipe, Repository(repository), target=server, seed=seed)
    if unstored := recipe.spec.get("model", {}).get("unstored"):
        parts = " or ".join(map(repr, unstored))
        log.warning("the retrainer cannot retrain %s, whose manifest lacks its %s", version, parts)
    return version
