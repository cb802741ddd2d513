"""scikit-learn and LightGBM regressors as models. The contract has a case for one, too."""

import json
import re
import sys
from contextlib import closing

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingRegressor,
)
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import foreband
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.errors import SettingsError
from foreband.training.data.examples import Examples
from foreband.training.recipes import conversion, estimators
from foreband.training.recipes.assembly import assemble, find_recipe
from foreband.training.recipes.models import regressor
from foreband.training.retraining.job import retrain
from foreband.training.train import train
from tests.frames import heated_load, history
from tests.training.recipes.signals import driven

# The load follows the driver two steps later, which the fallback cannot learn.
LONG = driven(np.random.default_rng(0), 800)[["load", "driver"]]
FRAME, SETTINGS = LONG[:400], {"known": ("driver",), "horizon": 1}
RIDGE = {"kind": "regressor", "class": "sklearn.linear_model:Ridge"}
NEIGHBOURS = {"kind": "regressor", "class": "sklearn.neighbors:KNeighborsRegressor"}
REGRESSORS = [
    HistGradientBoostingRegressor(max_iter=12, learning_rate=0.3, max_leaf_nodes=6),
    LGBMRegressor(n_estimators=12, learning_rate=0.3, objective="l1"),
    RandomForestRegressor(5),
    Ridge(),
    make_pipeline(MinMaxScaler((-1, 1)), Ridge(alpha=np.float64(0.5))),
]


def name_of(estimator):
    return type(estimator).__name__


def retrained(version, repository):
    again = history(FRAME, model=version.name, **SETTINGS)
    return retrain(again.table, again.settings, (None, None), version, Repository(repository))


@pytest.fixture(scope="module")
def examples():
    return foreband.training_examples(FRAME, **SETTINGS)


@pytest.mark.parametrize(
    "estimator",
    [*(pytest.param(each, marks=pytest.mark.slow) for each in REGRESSORS[1:4]), *REGRESSORS[::4]],
    ids=name_of,
)
def test_a_regressor_learns_a_covariate_and_is_retrained_alike_from_its_manifest(
    estimator, examples, tmp_path
):
    before = repr(estimator)
    first = foreband.train(FRAME, model=estimator, repository=tmp_path, **SETTINGS)
    assert repr(estimator) == before and not hasattr(estimator, "n_features_in_")
    assert first.manifest.validation["mae"] < 0.5 * first.manifest.validation["fallback_mae"]
    files = {path.name for path in first.path.iterdir()}
    assert files == {"manifest.json", "model.onnx", "model.py"}

    second = retrained(first, tmp_path)
    assert (second.version, second.manifest) == (2, first.manifest)
    with closing(OnnxBackend()) as backend:
        np.testing.assert_array_equal(*(backend.infer(v, examples.inputs) for v in (first, second)))


@pytest.mark.parametrize("estimator", REGRESSORS, ids=name_of)
def test_a_graph_predicts_as_its_regressor_does_on_unseen_lines(estimator):
    values = np.random.default_rng(0).normal(size=(600, 5)).astype(np.float32)
    fitted = estimators.seeded(estimator, 0).fit(values[:300], values[:300, :2].prod(axis=1))
    graph = conversion.convert(fitted, values[:300])
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    (found,) = session.run(None, {graph.graph.input[0].name: values[300:]})
    np.testing.assert_allclose(found.ravel(), regressor._predict(fitted, values[300:]), atol=1e-5)


def test_a_graph_that_differs_from_its_regressor_is_refused():
    values = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    fitted = Ridge().fit(values, values[:, 0])
    fitted.predict = lambda values: Ridge.predict(fitted, values) + 0.01
    with pytest.raises(SettingsError, match="Ridge cannot be converted to ONNX faithfully"):
        conversion.convert(fitted, values)


def test_a_regressor_beats_the_fallback_in_a_backtest_with_intervals_that_hold():
    scores = foreband.backtest(LONG, model=[Ridge(), "fallback"], **SETTINGS).scores
    assert scores["loss"]["Ridge"] < 0.5 * scores["loss"]["fallback"]
    assert scores["PICP"]["Ridge"] == pytest.approx(0.9, abs=0.04)


def test_a_forecast_follows_a_regressor_as_its_model_and_leans_towards_a_member():
    frame = LONG[:501].copy()
    frame.iloc[-1, 0], frame.iloc[-3, 1] = np.nan, 2  # which calls for a load of 120

    def median(**models):
        return foreband.forecast(frame, **models, **SETTINGS).forecasts["q0.5"].item()

    assert median(model=Ridge()) == pytest.approx(120, abs=5)
    # No weight is learnt on a member's training rows, so it has only its starting share.
    assert median(model="fallback") + 1 < median(model="fallback", members=[Ridge()]) < 120


class Mean:
    def fit(self, values, target):
        self.mean = target.mean()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (KernelRidge(), "cannot be converted to ONNX: skl2onnx has no converter for KernelRidge"),
        (make_pipeline(StandardScaler(), KernelRidge()), "no converter for KernelRidge"),
        (Ridge(alpha=-1), "cannot fit Ridge: The 'alpha' parameter"),
        (LGBMRegressor(objective="best"), "cannot fit LGBMRegressor: Unknown objective"),
        (Ridge, "give an instance, as in Ridge()"),
        (LogisticRegression(), "is a classifier"),
        (StandardScaler(), "is not a regressor"),
        (Mean(), "Mean is no scikit-learn estimator"),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else name_of(each),
)
def test_an_unusable_regressor_is_refused_in_one_line_before_it_sees_data(given, message):
    with pytest.raises(SettingsError, match=re.escape(message)) as refusal:
        find_recipe(given)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (make_pipeline(PCA(45), KernelRidge()), "no converter for KernelRidge"),
        (PoissonRegressor(), "cannot fit PoissonRegressor"),
    ],
    ids=["too wide for the made-up table", "positive targets only"],
)
def test_a_fault_that_only_real_data_shows_is_found_on_a_few_lines(
    given, message, tmp_path, monkeypatch
):
    sizes, fitted = [], regressor._fitted
    monkeypatch.setattr(
        regressor, "_fitted", lambda *each: sizes.append(len(each[1])) or fitted(*each)
    )
    with pytest.raises(SettingsError, match=message):
        foreband.train(FRAME, model=given, repository=tmp_path, known="driver", horizon=8)
    assert sizes == [80, 300]


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("pathlib:Path", {}, "no public class of sklearn or lightgbm"),
        ("sklearn.__main__:Ridge", {}, "no public class of sklearn or lightgbm"),
        ("Ridge", {}, "write it as in sklearn.linear_model:Ridge"),
        ("sklearn.base:clone", {}, "is not the class of an estimator"),
        ("sklearn.linear_model:Rigde", {}, "cannot import"),
        ("sklearn.linear_model:Ridge", {"alfa": 1}, "unexpected keyword argument 'alfa'"),
        ("sklearn.linear_model:LogisticRegression", {}, "is a classifier"),
        ("sklearn.pipeline:Pipeline", {"steps": 3}, "this Pipeline"),
        ("sklearn.pipeline:Pipeline", {"steps": [["a", {"class": "pathlib:Path"}]]}, "no public"),
        ("sklearn.pipeline:Pipeline", {"steps": [["a", {"class": "x", "alpha": 1}]]}, "options"),
    ],
)
def test_a_table_builds_nothing_but_a_regressor_of_the_two_libraries(path, options, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        assemble("mine", {"model": {"kind": "regressor", "class": path, "options": options}})


@pytest.mark.parametrize(
    "estimator",
    [
        LGBMRegressor(max_bin=63),
        StackingRegressor([("a", Ridge(alpha=2)), ("b", KNeighborsRegressor(3))]),
        make_pipeline(ColumnTransformer([("a", PCA(2), [0, 1, 2])]), "passthrough", Ridge()),
    ],
    ids=name_of,
)
def test_a_description_survives_json(estimator):
    path, options, unstored = estimators.describe(estimators.copy_of(estimator))
    assert not unstored and "._" not in json.dumps([path, options])
    assert repr(estimators.build(path, json.loads(json.dumps(options)))) == repr(estimator)


def test_a_regressor_that_holds_a_function_is_published_but_not_retrained(tmp_path, caplog):
    given = make_pipeline(SelectKBest(f_regression), Ridge())
    version = foreband.train(FRAME, model=given, repository=tmp_path, **SETTINGS)
    assert "cannot retrain model 'Pipeline' version 1" in caplog.text
    with pytest.raises(SettingsError, match=r"could not store its 'steps'.*foreband\.train"):
        retrained(version, tmp_path)


def test_the_last_fit_learns_the_newest_rows_and_the_scores_do_not():
    changed = FRAME.copy()
    changed.iloc[-1, 0] += 3  # an outcome of the newest origin, and no origin's input
    examples, fits, shares = [], [], []
    for frame in (FRAME, changed):
        examples.append(Examples.of(history(frame, **SETTINGS)))
        fits.append(find_recipe(Ridge()).fit(examples[-1], 0, shares.append))
    np.testing.assert_array_equal(fits[0].validation, fits[1].validation)
    assert fits[0].findings["bands"] == [{"horizons": [1, 1], "lines": len(examples[0])}]
    assert sum(shares) == pytest.approx(2)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "skl2onnx", None)
    with pytest.raises(SettingsError, match=r'needs skl2onnx; run pip install "\.\[sklearn\]"'):
        find_recipe(Ridge())


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"selector": {"kind": "pearson"}, "model": RIDGE},
        {"tuner": {"kind": "cqr"}, "model": RIDGE},
        {"combiner": {"kind": "multi-objective"}, "models": {"a": RIDGE, "b": NEIGHBOURS}},
    ],
    ids=lambda tables: next(iter(tables)),
)
def test_a_regressor_works_with_the_other_parts_of_a_recipe(tables, tmp_path):
    version = train(
        history(LONG, known=("driver",), horizon=2), assemble("a", tables), Repository(tmp_path)
    )
    assert version.manifest.validation["mae"] < 0.8 * version.manifest.validation["fallback_mae"]


@pytest.mark.slow
@pytest.mark.parametrize(("step", "horizon"), [("MS", 12), ("B", 5), ("15min", 96), ("h", 200)])
def test_a_regressor_takes_any_step_and_horizon(step, horizon):
    frame = heated_load(1200 + horizon)
    frame.index = pd.date_range("1971-01-01", periods=len(frame), freq=step)
    frame.iloc[-horizon:, 0] = np.nan
    found = foreband.forecast(frame, model=Ridge(), known="temperature", horizon=horizon).forecasts
    assert len(found) == horizon
    assert np.corrcoef(found["q0.5"], frame["temperature"][-horizon:])[0, 1] < 0
