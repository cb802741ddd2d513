"""docs/tensors.md against the tensors themselves."""

import re

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.forecaster import Forecaster
from tests.docs.desk import load_table
from tests.docs.shown import ROOT, code_in
from tests.frames import heated_load

PAGE = (ROOT / "docs" / "tensors.md").read_text("utf-8")


def rows(first_heading):
    """The cells of each row of a table, without backticks."""
    lines = re.search(rf"^\| {first_heading} \|.*?\n\n", PAGE, re.M | re.S)[0].strip().splitlines()
    return [line.replace("`", "")[2:-2].split(" | ") for line in lines[2:]]


@pytest.fixture(scope="module")
def frame():
    frame = heated_load(400).assign(wind=np.random.default_rng(1).normal(30, 3, 400))
    frame.iloc[300] = np.nan
    return frame.shift(freq="349D")  # over Christmas and the new year


@pytest.fixture(scope="module")
def examples(frame):
    settings = {"horizon": 5, "timezone": "Europe/Paris", "country": "FR"}
    return foreband.training_examples(frame, known="temperature", past="wind", **settings)


@pytest.mark.parametrize(("step", "window", "lag"), rows("Step"))
def test_the_shapes_are_those_of_the_core(step, window, lag):
    settings = ForecastSettings(step=step, horizon=5, known=("a",), past=("b", "c"))
    sizes = {"window": int(window), "lag": int(lag), "horizon": 5, "covariates": 3, "levels": 9}
    said = {name: eval(shape, sizes | {"batch": 1})[1:] for name, shape in rows("Tensor")}
    made = Forecaster(settings).input_shapes | {"quantiles": (5, len(settings.levels))}
    assert said == {name: list(shape) for name, shape in made.items()}


def test_the_features_levels_and_attributes_are_listed_in_order(examples):
    listed = []
    for index, names, _ in rows("Index"):
        assert int(index) == len(listed)
        listed += names.split(", ")
    assert tuple(listed) == examples.manifest.features
    levels = re.search(r"default are (.*)\. ", PAGE)[1]
    assert tuple(map(float, re.split(", | and ", levels))) == examples.manifest.levels
    assert ", ".join(names for names, _ in rows("Attribute")).split(", ") == list(vars(examples))


def test_the_window_and_its_parts_are_as_described(frame, examples):
    line = examples.times.get_loc(frame.index[320])
    (values, mask), readings = examples.inputs["window"][line], frame["load"].iloc[153:321]
    assert (mask == readings.notna()).all()
    restored = examples.centre[line] + examples.scale[line] * values
    np.testing.assert_allclose(restored[mask == 1], readings.dropna(), rtol=1e-5)
    np.testing.assert_allclose([values.mean(), 1.25 * abs(values).mean()], [0, 1], atol=1e-5)
    np.testing.assert_allclose(examples.inputs["parts"][line].sum(axis=0), values[-48:], atol=1e-5)


def test_the_covariates_are_as_described(frame, examples):
    expected = frame[["temperature", "wind"]].iloc[153:326].to_numpy(copy=True).T
    expected[1, -5:] = np.nan
    found = examples.inputs["covariates"][examples.times.get_loc(frame.index[320])]
    np.testing.assert_array_equal(found[:, 1], np.isfinite(expected))
    np.testing.assert_allclose(found[:, 0], np.nan_to_num(expected), rtol=1e-6)


def test_the_calendar_is_as_described(examples):
    found = pd.DataFrame(examples.inputs["targets"][:, 1], columns=examples.manifest.features)
    local = (examples.times + pd.Timedelta(hours=2)).tz_convert("Europe/Paris")
    days = local.strftime("%m-%d")
    expected = {
        "day_sin_2": np.sin(4 * np.pi * local.hour / 24),
        "weekday_0": local.day_name() == "Monday",
        "holiday": days.isin(["12-25", "01-01"]),
        "holiday_tomorrow": days.isin(["12-24", "12-31"]),
        "year_end": (local.day_of_year >= 358) | (local.day_of_year == 1),
        "year_sin_1": np.sin(2 * np.pi * (local.day_of_year - 1) / 365.25),
    }
    for name, values in expected.items():
        assert found[name].nunique() > 1
        np.testing.assert_allclose(found[name], values, atol=1e-6, err_msg=name)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_example_publishes_a_graph_that_forecasts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_in("python")["tensors-1"], {"frame": load_table()[:400]})
    result = foreband.backtest(load_table()[["demand"]], model="linear@1", repository="models")
    # The stage `model` is the graph's own answer, before the fallback is mixed in.
    assert result.stages["loss"]["model"] < 0.5 * result.scores["loss"]["persistence"]
