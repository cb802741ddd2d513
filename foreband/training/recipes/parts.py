"""The four roles of a recipe's parts, and how a part is found from its `kind`.

A part is a struct whose fields are its options. Each role has a package: `selectors`, `models`,
`combiners` or `tuners`. The part of kind `a-b` is the one subclass of the role that the module
`a_b` in that package defines. The module is imported on first use, so a heavy library is needed
only by the recipes that use it.
"""

import pkgutil
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeVar

import msgspec
from torch import nn

from foreband.schemas.errors import SettingsError
from foreband.training.recipes.task import Task

Count = Annotated[int, msgspec.Meta(ge=1)]
Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]
Share = Annotated[float, msgspec.Meta(ge=0, lt=1)]

Model = nn.Module
"""A fitted model. It maps a dict of the graph's inputs, each [batch, ...], to standardised points
[batch, horizon] or quantiles [batch, horizon, levels]. It is exported by tracing, so it must use
only tensor operations, with no branch on a value and no `len` of the batch."""

_T = TypeVar("_T")


def convert(table: Any, shape: type[_T], place: str) -> _T:
    """Convert a recipe's table to the struct `shape`, or raise SettingsError naming `place`."""
    try:
        return msgspec.convert(table, shape)
    except msgspec.ValidationError as error:
        raise SettingsError(f"{place}: {str(error).replace('$.', '')}") from None


class Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The base of all parts: a frozen struct of options that is read from a TOML table."""

    package: ClassVar[str]
    """The name of the package that holds the role's kinds."""
    needs: ClassVar[tuple[str, ...]] = ()
    """The libraries that the part imports lazily. `of` imports them, to fail before any work."""

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        """Return the part that a table with a `kind` and options describes.

        Raises SettingsError for an unknown kind or option, or a value out of range.
        """
        options, role = dict(table), cls.package.removesuffix("s")
        package = import_module(f"{__package__}.{cls.package}")
        modules = {
            found.name.replace("_", "-"): f"{package.__name__}.{found.name}"
            for found in pkgutil.iter_modules(package.__path__)
            if not found.name.startswith("_")
        }
        kind = options.pop("kind", None)
        if not isinstance(kind, str) or kind not in modules:
            raise SettingsError(
                f"there is no {role} of kind {kind!r}; the kinds are: {', '.join(modules)}"
            )
        (shape,) = (
            found
            for found in vars(import_module(modules[kind])).values()
            if isinstance(found, type)
            and issubclass(found, cls)
            and found.__module__ == modules[kind]
        )
        part = convert(options, shape, f"{role} {kind}")
        for library in part.needs:
            import_module(library)
        part.check()
        return part

    def check(self) -> None:
        """Raise SettingsError for a fault in the options that their types do not reveal."""

    def table(self) -> dict[str, Any]:
        """Return the table that `of` would read this part from, with every default filled in."""
        kind = type(self).__module__.rpartition(".")[2].replace("_", "-")
        return {"kind": kind, **msgspec.to_builtins(self)}


class Selection(NamedTuple):
    """A selector's result. Columns are given by their index in `FeatureBuilder.candidates`."""

    scores: Mapping[int, float]
    """The score of each column, best first. Columns that were not scored may be absent."""
    kept: tuple[int, ...]
    """The columns to keep."""


class Selector(Part, frozen=True):
    """A part that chooses which columns the models see. Subclasses implement `select`."""

    package = "selectors"

    def select(self, task: Task) -> Selection:
        """Rank the candidate columns, and choose those to keep."""
        raise NotImplementedError

    def narrow(self, task: Task) -> Task:
        """Return the task with only the selected columns, and record the ranking as a finding."""
        selection, names = self.select(task), task.builder.candidates
        task.findings["features"] = [
            {
                "name": names[column],
                "rank": rank,
                "score": float(f"{score:.6g}"),
                "kept": bool(column in selection.kept),
            }
            for rank, (column, score) in enumerate(selection.scores.items(), 1)
        ]
        return task.but(builder=task.builder.keeping(selection.kept))


class Learner(Part, frozen=True):
    """A part that fits a forecasting model. Subclasses implement `fit`."""

    package = "models"
    inputs: ClassVar[Mapping[str, Any]] = {}
    """The options of `[inputs]` that have other defaults if this is a recipe's only model."""
    completes: ClassVar[bool] = False
    """True if it implements `complete`."""

    def fit(self, task: Task) -> Model:
        """Fit a model on `task.train`, using `task.validation` only to stop or to choose."""
        raise NotImplementedError

    def complete(self, model: Model, task: Task) -> None:
        """Let `model`, which `fit` made and which has been scored, learn the newest rows in place.

        `task.train` is now all rows. It is called only if the learner `completes`, and is the
        recipe's one model, with no tuner and no subsets.
        """
        raise NotImplementedError


class Combiner(Part, frozen=True):
    """A part that merges several fitted models into one. Subclasses implement `combine`."""

    package = "combiners"

    def combine(self, models: Mapping[str, Model], task: Task) -> Model:
        """Return one model from the named `models`, weighting them on `task.validation`."""
        raise NotImplementedError


class Tuner(Part, frozen=True):
    """A part that adjusts a model's intervals. Subclasses implement `tune`."""

    package = "tuners"

    def tune(self, fit: Callable[[Task], Model], task: Task) -> Model:
        """Return a model with adjusted intervals.

        `fit` trains a model of quantiles on a task, and may be called as often as needed.
        """
        raise NotImplementedError
