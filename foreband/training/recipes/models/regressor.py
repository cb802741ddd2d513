"""The `regressor` model: any scikit-learn regressor that can be converted to ONNX.

This is the direct strategy of multi-step forecasting: each line is a pair of an origin and a
target, and the regressor predicts the outcome's distance from the anchor.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import msgspec
import numpy as np

from foreband.arrays import Singles
from foreband.schemas.errors import SettingsError
from foreband.training.embedding import Embedded
from foreband.training.recipes import estimators
from foreband.training.recipes.bands import bands, observed
from foreband.training.recipes.conversion import convert
from foreband.training.recipes.models._tabular import Band, Banded, Scaler, tensor
from foreband.training.recipes.parts import Count, Learner, Model
from foreband.training.recipes.residuals import Spread, Volatility, with_quantiles
from foreband.training.recipes.task import Sample, Task

_LINES = 60_000
"""The most lines for a band, unless the regressor grows with them."""
_KERNEL_LINES = 3000
"""The most lines for a band of a regressor that compares each new line with all of them."""
_LEAVES = 100_000
"""The most leaves in a band's trees, if nothing but the number of lines limits their growth."""
_CHECKED_LINES = 500
"""The most lines on which a graph is compared with its regressor."""
_TRIAL_SHAPE = 80, 40
"""The lines and columns of the made-up table on which a regressor is tried first."""
_TRIAL_LINES = 300
"""The number of real lines on which it is tried next."""
_KERNEL_OPERATORS = frozenset({"SVMRegressor", "Scan", "CDist", "TopK"})
_STEPPED_OPERATORS = frozenset({"TreeEnsembleRegressor", "TreeEnsemble", "TopK"})
"""The ONNX operators whose result can jump when an input changes in its last digit."""


class _FitError(SettingsError):
    """A regressor's own `fit` raised the error that is the cause of this one."""


class Regressor(Learner, frozen=True):
    """A learner that fits a copy of a scikit-learn regressor for each band of horizons."""

    inputs = {"anchor": "fallback", "paths": True, "contrasts": True}  # noqa: RUF012
    completes = True
    path: str = msgspec.field(name="class")
    """The import path of the regressor's class, as `module:Class`."""
    options: dict[str, Any] = {}  # noqa: RUF012
    """The arguments of the class."""
    unstored: tuple[str, ...] = ()
    """The parts of a regressor from Python that a table cannot describe. See `Description`."""
    bands: Count = 3
    """The most bands into which the horizons are split."""
    lines: Count | None = None
    """The most lines that each band learns from. By default it depends on the regressor."""

    def estimator(self) -> Any:
        """Build the regressor. Raises SettingsError if the table does not describe all of one."""
        if self.unstored:
            raise SettingsError(
                f"this {self.path} cannot be retrained from its manifest, which could not store "
                f"its {' or '.join(map(repr, self.unstored))}; "
                "publish the next version with foreband.train"
            )
        return estimators.copy_of(estimators.build(self.path, self.options))

    def check(self) -> None:
        """Raise SettingsError if the regressor cannot be built, or cannot be converted to ONNX."""
        estimators.require("skl2onnx")
        values = np.random.default_rng(0).normal(size=_TRIAL_SHAPE).astype(np.float32)
        try:
            _trial(estimators.seeded(self.estimator(), 0), values, values[:, :3].sum(axis=1))
        except _FitError as error:
            # Any other error may only mean that it needs more lines or columns. `fit` will tell.
            if type(error.__cause__).__name__ in ("InvalidParameterError", "LightGBMError"):
                raise

    def fit(self, task: Task) -> Model:
        """Fit each band on the training rows, and give it intervals from the validation rows."""
        return with_quantiles(self._points(task), task, (Volatility(), Spread()))

    def complete(self, model: Model, task: Task) -> None:
        """Fit the bands again on all rows, and keep the intervals."""
        (points,) = (each for each in model.modules() if isinstance(each, Banded))
        points.replace(self._points(task).fitted)

    def _points(self, task: Task) -> Banded:
        unfitted = partial(estimators.seeded, self.estimator(), task.seed)
        # The operators of a small graph show the regressor's method, whatever it is wrapped in.
        few = task.sample(task.train, _TRIAL_LINES)
        operators = _trial(unfitted(), *_standardised(few, rounded=True)[:2])
        most = _KERNEL_LINES if operators & _KERNEL_OPERATORS else _lines_for_trees(unfitted())
        groups, fitted, findings = bands(task.builder.horizon, self.bands), [], []
        for band in groups:
            sample = task.sample(task.train, self.lines or most, observed(task, task.train, band))
            rounded = bool(operators & _STEPPED_OPERATORS)
            values, target, scaler, unit = _standardised(sample, rounded)
            copy = _fitted(unfitted(), values, target)
            graph = convert(copy, values[:: len(values) // _CHECKED_LINES + 1])
            fitted.append(Band(band, scaler, Embedded(partial(_predict, copy), graph), unit))
            findings.append({"horizons": [band.start + 1, band.stop], "lines": len(values)})
            task.progress(1 / len(groups))
        task.findings.update(bands=findings, columns=task.builder.columns)
        return Banded(task.builder, fitted)


def _standardised(sample: Sample, rounded: bool) -> tuple[Singles, Singles, Scaler, float]:
    """Return the columns and the target at unit deviation, and the scaler and unit that did it."""
    scaler, unit = Scaler(sample.values, rounded), max(float(sample.change.std()), 1e-6)
    return scaler(tensor(sample.values)).numpy(), sample.change / unit, scaler, unit


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit OpenMP and BLAS to one thread, for the same reasons as `single_threaded` has."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def _fitted(estimator: Any, values: Singles, target: Singles) -> Any:
    try:
        with _one_thread():
            estimator.fit(values, target)
    except Exception as error:  # the user's estimator may raise anything
        name = type(estimator).__name__
        raise _FitError(f"cannot fit {name}: {estimators.cause(error)}") from error
    return estimator


def _predict(estimator: Any, values: Singles) -> Any:
    # LightGBM names the columns itself, and scikit-learn then warns that they have no names.
    with warnings.catch_warnings(action="ignore", category=UserWarning), _one_thread():
        return np.ravel(estimator.predict(values))


def _trial(estimator: Any, values: Singles, target: Singles) -> set[str]:
    """Fit and convert `estimator` on a small table, and return the operators of its graph.

    Raises SettingsError if either step fails, which is thereby found before any long training.
    """
    with warnings.catch_warnings(action="ignore"):
        graph = convert(_fitted(estimator, values, target), values)
    return {node.op_type for node in graph.graph.node}


def _lines_for_trees(estimator: Any) -> int:
    """Return the most lines that keep the graph small, if `estimator` has trees of any size."""
    most = _LINES
    for step in estimators.steps_of(estimator):
        own = step.get_params(deep=False)
        least, trees = own.get("min_samples_leaf"), own.get("n_estimators", 1)
        if isinstance(least, int) and own.get("max_leaf_nodes", 0) is None:
            depth = own.get("max_depth")
            if depth is None or trees * 2**depth > _LEAVES:
                most = min(most, max(_LEAVES * least // trees, _KERNEL_LINES))
    return most
