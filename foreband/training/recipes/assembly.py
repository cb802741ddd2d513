"""Building a `Recipe` from its TOML tables, and fitting its parts into one ONNX graph."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from foreband.inference.decomposers import compensator_of
from foreband.schemas.errors import ModelError, SettingsError
from foreband.schemas.manifest import Compensator, Decomposer, model_name
from foreband.training.data.examples import Examples
from foreband.training.default import default_recipe
from foreband.training.export import export
from foreband.training.recipe import Estimator, Fitted, Progress, Recipe
from foreband.training.recipes import decomposers, estimators
from foreband.training.recipes.feature_builder import FeatureBuilder, Inputs
from foreband.training.recipes.models._given import GivenRegressor
from foreband.training.recipes.parts import (
    Combiner,
    Count,
    Learner,
    Model,
    Selector,
    Tuner,
    convert,
)
from foreband.training.recipes.residuals import with_quantiles
from foreband.training.recipes.spec import TEXTS, Spec, read_spec
from foreband.training.recipes.subsets import best_subset
from foreband.training.recipes.task import Task, predict
from foreband.training.threads import single_threaded

_CORE_INPUTS = ("window", "parts", "targets", "covariates", "quantiles")
"""The names of the graph's own inputs and output, which no decomposer may take."""


class _Tables(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """The top level of a recipe file, validated. docs/recipes.md describes each key."""

    rows: Count | None = None
    subsets: tuple[Annotated[int, msgspec.Meta(ge=0)], ...] = ()
    inputs: Inputs = Inputs()
    decomposers: dict[str, Spec] = {}
    selector: Spec | None = None
    model: Spec | None = None
    models: dict[str, Spec] = {}
    combiner: Spec | None = None
    tuner: Spec | None = None
    compensator: Spec | None = None


def find_recipe(recipe: str | Estimator) -> Recipe:
    """Load a built-in recipe by name, or a `.toml` file by path. A file's stem is its name.

    A scikit-learn regressor gives a recipe that is named after its class. Raises SettingsError if
    the recipe cannot be found or is not valid.
    """
    if not isinstance(recipe, str):
        return _regressor_recipe(estimators.copy_of(recipe))
    return assemble(model_name(recipe), read_spec(recipe))


def _regressor_recipe(estimator: Estimator) -> Recipe:
    """Return the recipe that fits `estimator`, with as much of it in `spec` as JSON can hold."""
    learner = GivenRegressor(*estimators.describe(estimator), given=estimator)
    learner.check()
    parts = Assembly(_Tables(model=learner.table()), {}, learner)
    return Recipe(type(estimator).__name__, parts.fit, parts.tables())


def assemble(name: str, spec: Spec) -> Recipe:
    """Validate the tables `spec`, and return the recipe that they describe.

    A recipe with no tables besides `compensator` and `rows` is the default network. Raises
    SettingsError for an unknown table, kind or option, so that nothing is fitted in vain.
    """
    given = {key: value for key, value in spec.items() if key not in TEXTS and value is not False}
    try:
        json.dumps(given, allow_nan=False)  # as the manifest will hold it
    except (TypeError, ValueError):
        raise SettingsError(f"recipe {name}: it takes finite numbers only, and no dates") from None
    try:
        tables = convert(given, _Tables, "its tables")
        prepare = tuple(_decomposer(*entry) for entry in tables.decomposers.items())
        compensator = None if tables.compensator is None else _compensator(tables.compensator)
        if given.keys() <= {"compensator", "rows"}:
            fit, refit = default_recipe.fit, default_recipe.refit
            return Recipe(name, fit, given, prepare, compensator, tables.rows, refit)
        parts = Assembly(tables, given.get("inputs", {}))
    except (SettingsError, ModelError) as error:
        raise SettingsError(f"recipe {name}: {error}") from None
    return Recipe(name, parts.fit, given | parts.tables(), prepare, compensator, tables.rows)


def _options(table: Spec) -> tuple[str, dict[str, Any]]:
    return str(table.get("kind")), {key: value for key, value in table.items() if key != "kind"}


def _decomposer(name: str, table: Spec) -> Decomposer:
    if name in _CORE_INPUTS or not (name.isascii() and name.isidentifier()):
        raise SettingsError(
            f"a decomposer cannot be named {name!r}; use letters, digits and '_', "
            f"and none of: {', '.join(_CORE_INPUTS)}"
        )
    decomposer = Decomposer(name, *_options(table))
    decomposers.check(decomposer)
    return decomposer


def _compensator(table: Spec) -> Compensator:
    compensator = Compensator(*_options(table))
    compensator_of(compensator)
    return compensator


class Assembly:
    """The parts of one recipe, and the order in which they are fitted.

    The selector narrows the features, each model is fitted, the combiner merges them, points are
    given quantiles, and the tuner adjusts those. With `subsets`, everything after the selector is
    repeated for each set of drivers. Raises SettingsError if the tables do not fit together.

    `inputs` holds the options of `[inputs]` that the recipe sets, and a `learner` takes the place
    of the one that `[model]` describes.
    """

    def __init__(self, tables: _Tables, inputs: Spec, learner: Learner | None = None) -> None:
        if (tables.model is None) == (not tables.models):
            raise SettingsError("it needs either a [model] or some [models.NAME]")
        if len(tables.models) > 1 and tables.combiner is None:
            raise SettingsError("several models need a [combiner]")
        if tables.subsets and tables.selector is None:
            raise SettingsError("`subsets` needs a [selector] to rank the drivers")
        self.subsets = tables.subsets
        self.inputs, self.is_single = tables.inputs, tables.model is not None
        models = tables.models if tables.model is None else {"model": tables.model}
        self.learners = {name: learner or Learner.of(table) for name, table in models.items()}
        if self.is_single:
            self.inputs = convert({**self.learners["model"].inputs, **inputs}, Inputs, "inputs")
        self.selector = None if tables.selector is None else Selector.of(tables.selector)
        self.combiner = None if tables.combiner is None else Combiner.of(tables.combiner)
        self.tuner = None if tables.tuner is None else Tuner.of(tables.tuner)

    def tables(self) -> Spec:
        """Return the parts' tables with defaults filled in, so a later release retrains alike."""
        models = {name: learner.table() for name, learner in self.learners.items()}
        parts = {"selector": self.selector, "combiner": self.combiner, "tuner": self.tuner}
        return {
            "inputs": msgspec.to_builtins(self.inputs),
            **(models if self.is_single else {"models": models}),
            **{role: part.table() for role, part in parts.items() if part is not None},
        }

    @single_threaded()
    def fit(self, examples: Examples, seed: int, progress: Progress) -> Fitted:
        """Fit the parts on the earlier examples, forecast the newest, and export the graph."""
        earlier, newest = examples.split()
        available = examples[earlier]
        train, validation = Task.rows(available)
        is_plain = self.is_single and not (self.tuner or self.subsets)
        completes = is_plain and self.learners["model"].completes
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            builder = FeatureBuilder(available[: len(train)], self.inputs)
            task = Task(available, builder, train, validation, seed, progress)
            if completes:
                task = task.but(progress=lambda share: progress(share / 2))
            if self.selector is not None:
                task = self.selector.narrow(task)
            fit = self._fit_tuned
            model = best_subset(fit, task, self.subsets) if self.subsets else fit(task)
            rows = np.arange(len(examples))
            unseen = predict(model, examples, rows[newest])
            if completes:
                self.learners["model"].complete(model, task.but(examples=examples, train=rows))
        graph = export(_Positional(model, list(examples.inputs)), examples.inputs)
        return Fitted(graph, unseen, task.findings)

    def _fit_tuned(self, task: Task) -> Model:
        fit = self._fit_quantiles
        return Ascending(fit(task) if self.tuner is None else self.tuner.tune(fit, task))

    def _fit_quantiles(self, task: Task) -> Model:
        count = len(self.learners)
        models = {
            name: learner.fit(task if self.is_single else task.share(count, name))
            for name, learner in self.learners.items()
        }
        if self.combiner is None:
            (model,) = models.values()
        else:
            model = self.combiner.combine(models, task)
        return with_quantiles(model, task)


class Ascending(nn.Module):
    """A module that sorts a model's quantiles, so that they never cross.

    This is the rearrangement of Chernozhukov, Fernández-Val and Galichon (2010).
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return quantiles [batch, horizon, levels] that ascend along the levels."""
        return torch.sort(self.model(inputs), dim=2).values


class _Positional(nn.Module):
    """An adapter from the positional inputs that tracing needs to the dict that models take."""

    def __init__(self, model: Model, names: list[str]) -> None:
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs: Tensor) -> Tensor:
        quantiles: Tensor = self.model(dict(zip(self.names, inputs, strict=True)))
        return quantiles
