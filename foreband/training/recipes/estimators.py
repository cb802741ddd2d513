"""Checking scikit-learn regressors, and describing them in a recipe's table.

scikit-learn is an optional extra, so it is imported only when it is needed.
"""

import inspect
import math
import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from foreband.schemas.errors import SettingsError

_SEEDS = 2**31
"""The number of seeds that scikit-learn and LightGBM both accept."""
_LONGEST_CAUSE = 200
_LIBRARIES = ("sklearn", "lightgbm")
"""The only packages from which a table may name a class. A table can come from a manifest, so it
must not be able to import or call anything else."""


class Description(NamedTuple):
    """What a manifest can store of a regressor."""

    path: str
    """The import path of its class, as `module:Class`."""
    options: dict[str, Any]
    """The parameters that differ from their defaults, as JSON. An estimator among them is a table
    of its own `class` and `options`."""
    unstored: tuple[str, ...]
    """The names of whatever else it would take to build it again: parameters, or `class`."""


def require(*libraries: str) -> None:
    """Import `libraries`, or raise SettingsError that names the extra which installs them."""
    for library in libraries:
        try:
            import_module(library)
        except ModuleNotFoundError as error:
            raise SettingsError(
                f'a regressor needs {error.name}; run pip install ".[sklearn]" in a clone'
            ) from None


def copy_of(given: object) -> Any:
    """Return an unfitted copy of a regressor. Raises SettingsError if `given` is anything else."""
    if isinstance(given, type):
        name = given.__name__
        raise SettingsError(f"model is the class {name}; give an instance, as in {name}()")
    name = type(given).__name__
    if not hasattr(given, "fit"):
        raise SettingsError(f"model takes a recipe's name or a regressor, and not a {name}")
    require("sklearn")
    from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor

    if not isinstance(given, BaseEstimator):
        raise SettingsError(
            f"{name} is no scikit-learn estimator, so it has no converter to ONNX; give it a "
            "method forecast(context) to run it in Python"
        )
    try:
        if is_regressor(given):
            return clone(given)
        kind = "a classifier" if is_classifier(given) else "not a regressor"
    except Exception as error:  # a malformed pipeline or subclass may raise anything
        raise SettingsError(f"cannot use this {name}: {cause(error)}") from None
    raise SettingsError(f"this {name} is {kind}; give a regressor, which predicts a number")


def cause(error: Exception) -> str:
    """Return a library's error on one short line. A converter's message may list a whole model."""
    text = " ".join(str(error).split()) or type(error).__name__
    return text if len(text) <= _LONGEST_CAUSE else f"{text[:_LONGEST_CAUSE]}..."


def describe(estimator: Any) -> Description:
    """Return the class and the parameters of `estimator`, as far as `build` can restore them.

    Defaults are left out, so that the description outlives a parameter that its library removes.
    """
    kind = type(estimator)
    defaults, options = _defaults(kind), {}
    unstored = [] if kind.__module__.partition(".")[0] in _LIBRARIES else ["class"]
    for name, value in estimator.get_params(deep=False).items():
        if name not in defaults or repr(value) != repr(defaults[name]):
            try:
                options[name] = _plain(value)
            except ValueError:
                unstored.append(name)
    return Description(f"{_public_module(kind)}:{kind.__name__}", options, tuple(unstored))


def _defaults(kind: type) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(kind).parameters.items()}


def _plain(value: object) -> Any:
    """Return `value` in JSON's types, or raise ValueError if that would change its meaning."""
    if _is_estimator(value):
        path, options, unstored = describe(value)
        if not unstored and hasattr(value, "fit"):  # a Gaussian process's kernel has no `fit`
            return {"class": path, "options": options}
    elif isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    elif isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    elif isinstance(value, dict):
        if "class" not in value and all(isinstance(key, str) for key in value):
            return {key: _plain(each) for key, each in value.items()}
    elif isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise ValueError(value)


def _public_module(kind: type) -> str:
    """Return the shortest module path that exports `kind`, since private modules get moved."""
    parts = kind.__module__.split(".")
    for path in (".".join(parts[:count]) for count in range(1, len(parts))):
        if getattr(sys.modules.get(path), kind.__name__, None) is kind:
            return path
    return kind.__module__


def build(path: str, options: Mapping[str, Any]) -> Any:
    """Build the estimator whose class has the import `path`, given as `module:Class`.

    Raises SettingsError unless it is an estimator of scikit-learn or LightGBM that takes these
    `options`.
    """
    module, _, name = path.partition(":")
    parts = [*module.split("."), name]
    if parts[0] not in _LIBRARIES or not all(p.isidentifier() and p[0] != "_" for p in parts):
        raise SettingsError(
            f"{path!r} is no public class of sklearn or lightgbm; write it as in "
            "sklearn.linear_model:Ridge"
        )
    require("sklearn", parts[0])
    from sklearn.base import BaseEstimator

    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise SettingsError(f"cannot import {path}: {cause(error)}") from None
    if not (isinstance(kind, type) and issubclass(kind, BaseEstimator)):
        raise SettingsError(f"{path} is not the class of an estimator")
    arguments = {key: _restored(value) for key, value in options.items()}
    # JSON and TOML have no tuples, and scikit-learn insists on one where the default is one.
    for key, default in _defaults(kind).items():
        if isinstance(default, tuple) and isinstance(arguments.get(key), list):
            arguments[key] = tuple(arguments[key])
    try:
        return kind(**arguments)
    except TypeError as error:
        raise SettingsError(f"cannot build {path}: {cause(error)}") from None


def _restored(value: Any) -> Any:
    """Undo `_plain`, by building each estimator within `value`."""
    if isinstance(value, list):
        items = [_restored(each) for each in value]
        # A named step, as of a pipeline, is a tuple of a name and an estimator or a stand-in.
        is_named = len(items) > 1 and isinstance(items[0], str)
        is_step = is_named and (_is_estimator(items[1]) or items[1] in ("passthrough", "drop"))
        return tuple(items) if is_step else items
    if not isinstance(value, dict):
        return value
    if "class" not in value:
        return {key: _restored(each) for key, each in value.items()}
    if value.keys() - {"class", "options"} or not isinstance(value.get("options", {}), dict):
        raise SettingsError(f"give the arguments of {value['class']} in a table named options")
    return build(str(value["class"]), value.get("options", {}))


def steps_of(estimator: Any) -> list[Any]:
    """Return `estimator` and all estimators within it, such as the steps of a pipeline."""
    within = estimator.get_params(deep=True).values()
    return [estimator, *(each for each in within if _is_estimator(each))]


def _is_estimator(value: object) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def seeded(estimator: Any, seed: int) -> Any:
    """Return an unfitted copy of `estimator` that gives the same fit every time.

    Each `random_state` that is unset becomes `seed`. Unless told otherwise, LightGBM gets one
    thread like scikit-learn's estimators, and is kept from printing to the standard output.
    """
    from sklearn.base import clone

    copy = clone(estimator)
    for step in steps_of(copy):
        own = step.get_params(deep=False)
        if own.get("random_state", 0) is None:
            step.set_params(random_state=seed % _SEEDS)
        if type(step).__module__.startswith("lightgbm"):
            if own.get("n_jobs") is None:
                step.set_params(n_jobs=1)
            if not own.keys() & {"verbose", "verbosity"}:
                step.set_params(verbose=-1)
    return copy
