"""The response model: what it learns, what it does without, and how it is stored and served."""

import logging
import shutil
from dataclasses import replace

import msgspec
import numpy as np
import pandas as pd
import pytest

from foreband.evaluation.explain import run as explaining
from foreband.evaluation.members import Contender
from foreband.evaluation.replay.run import replay
from foreband.inference import OnnxBackend, Repository, TritonBackend
from foreband.inference.response_inputs import with_stand_ins
from foreband.report.explanation import write_report
from foreband.schemas.errors import ModelError
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.response_inputs import response_inputs
from foreband.training.data.examples import Examples
from foreband.training.data.history import History
from foreband.training.default import default_recipe
from foreband.training.default.fitting import Schedule
from foreband.training.default.response import pools
from foreband.training.default.response.curve import POOLS
from foreband.training.recipe import Recipe
from foreband.training.train import refit, train
from tests import models
from tests.frames import history

HOURS, TRAINED = 1500, 1100
RECIPE = Recipe(
    "default",
    lambda *given: default_recipe.fit(*given, Schedule(steps=160), members=1),
    refit=default_recipe.refit,
)


def weather():
    random = np.random.default_rng(0)
    times = pd.date_range("2024-01-01", periods=HOURS, freq="h", tz="UTC", name="timestamp")
    swings = pd.Series(random.normal(size=HOURS), times).ewm(halflife=4).mean()
    return 15 + 7 * swings / swings.std()


def loads(temperature):
    """An office that heats and cools, and a far smaller heat pump that reaches its limit."""
    noise = np.random.default_rng(1).normal(size=(2, HOURS))
    day = np.sin(2 * np.pi * temperature.index.hour.to_numpy() / 24)
    office = 500 + 50 * day + 20 * abs(temperature - 15) + 5 * noise[0]
    pump = 1 + 0.2 * (18 - temperature).clip(0, 10) + 0.03 * noise[1]
    return pd.DataFrame({"office": office, "pump": pump, "temperature": temperature})


def history_of(frame, rows=None):
    whole = history(frame, known=("temperature",), horizon=12)
    return History(whole.table, whole.settings, end=rows and frame.index[rows].value // 10**6)


@pytest.fixture(scope="module")
def frame():
    return loads(weather())


@pytest.fixture(scope="module")
def model(frame, tmp_path_factory):
    return train(history_of(frame, TRAINED), RECIPE, Repository(tmp_path_factory.mktemp("models")))


@pytest.fixture
def repository(model, tmp_path):
    return Repository(shutil.copytree(model.path.parents[1], tmp_path / "models"))


def errors(model, frame, series):
    """The graph's and the fallback's mean errors 12 hours ahead, and the published coverage."""
    whole = history_of(frame[[series, "temperature"]])
    active = ActiveModels(whole.settings, OnnxBackend(), model)
    run = replay(whole, active, int(whole.time[TRAINED]))
    actual, bounds = frame[series].to_numpy()[TRAINED + 12 :], run.quantiles[:-12, -1]
    own, fallback = (abs(run.stages[k][:-12, -1, 4] - actual).mean() for k in ("model", "fallback"))
    return own, fallback, ((bounds[:, 1] <= actual) & (actual <= bounds[:, -2])).mean()


def unexplained(frame, series):
    """The error of a forecast that knows each hour's median, and nothing of the weather."""
    values = frame[series][TRAINED:]
    return abs(values - values.groupby(values.index.hour).transform("median")).mean()


@pytest.mark.parametrize("series", ["office", "pump"])
def test_it_learns_each_series_own_curve(model, frame, series):
    assert errors(model, frame, series)[0] < 0.2 * unexplained(frame, series)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_series_that_changes_its_unit_keeps_its_curve(model, frame, factor):
    scaled = frame.assign(office=factor * frame["office"])
    assert errors(model, scaled, "office")[0] < 0.25 * unexplained(scaled, "office")


def test_a_series_that_it_has_not_met_gets_the_curve_of_all(model, frame):
    mixed = frame.assign(school=frame["office"] / 80 + frame["pump"])
    assert errors(model, mixed, "school")[0] < 0.4 * unexplained(mixed, "school")


def test_without_its_covariate_it_is_about_as_good_as_the_fallback(model, frame):
    blind = frame.assign(temperature=frame["temperature"][:TRAINED])
    own, fallback, coverage = errors(model, blind, "office")
    assert own < 1.15 * fallback
    assert coverage > 0.8


def test_the_load_goes_on_rising_in_a_frost_beyond_all_training(model):
    temperature = weather()
    temperature.iloc[TRAINED + 200 : TRAINED + 230] -= 32 * np.hanning(30)
    frame, coldest = loads(temperature), int(temperature.argmin())
    assert temperature.iloc[coldest] < temperature[:TRAINED].min() - 3
    whole = history_of(frame[["office", "temperature"]])
    active = ActiveModels(whole.settings, OnnxBackend(), model)
    quantiles = replay(whole, active, int(whole.time[coldest - 12])).quantiles[0, -1]
    assert quantiles[1] < frame["office"].iloc[coldest] < quantiles[-2]


def test_explain_draws_the_curves_in_the_series_own_units(model, frame, tmp_path):
    whole = history_of(frame)
    question = explaining.Question.of(whole.table, whole.settings, "pump", ahead=12)
    found = explaining.explain(whole.table, whole.settings, Contender(model, {}), question)
    assert found.importance.index[0] == "temperature (covariate)"
    for series, at, expected in [
        ("pump", [5, 13, 25], [2, 1, 0]),
        ("office", [5, 15, 25], [200, 0, 200]),
    ]:
        curve = replace(found, series=series).plain()["responses"]["temperature"]
        effects = np.interp(at, curve["values"], curve["effects"])
        np.testing.assert_allclose(effects - effects.min(), expected, atol=0.2 * max(expected))
    write_report(found, tmp_path / "why.html")
    assert "Learnt responses" in (tmp_path / "why.html").read_text()


def test_a_refit_meets_new_series_and_remembers_absent_ones(model, frame, repository):
    later = frame.drop(columns="office").assign(hall=7 * frame["office"])
    second = refit(history_of(later, TRAINED), RECIPE, repository, model)
    before, after = model.manifest.response.series, second.manifest.response.series
    assert after == before | {"hall": after["hall"]}
    assert after["hall"].pool == before["office"].pool
    assert errors(second, later, "hall")[0] < 0.8 * errors(model, later, "hall")[0]


def test_a_large_fleet_is_pooled_by_how_its_series_respond():
    random = np.random.default_rng(0)
    series, signals = np.arange(200).repeat(200), random.normal(size=(40_000, 1))
    shapes = np.c_[signals, -signals, abs(signals)]
    values = shapes[np.arange(len(series)), series % 3] + random.normal(0, 0.1, len(series))
    pool = pools.cluster(series, signals, values, seed=0)
    assert set(pool) == set(range(1, POOLS + 1))
    assert (pd.Series(series % 3).groupby(pool).nunique() == 1).all()


def test_a_caller_with_only_the_cores_inputs_gets_those_of_an_unmet_series(model, frame):
    examples = Examples.of(history_of(frame))[-400:]
    origins = ["?"] * len(examples), examples.slot, examples.centre, examples.scale
    true = response_inputs(model.manifest.response, examples.settings, *origins)
    stand_ins = with_stand_ins(model.manifest, examples.inputs)
    np.testing.assert_allclose(stand_ins["calendar"][:, :19], true["calendar"][:, :19], atol=1e-3)
    found, expected = (OnnxBackend().infer(model, examples.inputs | more) for more in ({}, true))
    np.testing.assert_allclose(found, expected, atol=1e-2)


@pytest.mark.parametrize("copies_the_manifest", [False, True])
def test_a_graph_without_its_inputs_may_follow_it(model, repository, copies_the_manifest):
    core = {k: v for k, v in model.manifest.inputs.items() if k not in ("calendar", "series")}
    plain = msgspec.structs.replace(model.manifest, inputs=core, response=None)
    given = model.manifest if copies_the_manifest else plain
    second = repository.publish("default", models.graph(plain), given)
    assert second.manifest.inputs == model.manifest.inputs
    OnnxBackend().load(second)


def test_a_model_whose_versions_lack_its_inputs_goes_on_without_one(model, frame, tmp_path, caplog):
    core = {k: v for k, v in model.manifest.inputs.items() if k not in ("calendar", "series")}
    plain, repository = (
        msgspec.structs.replace(model.manifest, inputs=core, response=None),
        Repository(tmp_path),
    )
    repository.publish("default", models.graph(plain), plain)
    with caplog.at_level(logging.WARNING):
        second = train(history_of(frame, 400), RECIPE, repository)
    assert "under another name" in caplog.text
    third = refit(history_of(frame, 450), RECIPE, repository, second)
    assert second.manifest.inputs == third.manifest.inputs == core


def test_a_manifest_whose_curves_lack_a_pool_is_refused(model, tmp_path):
    response = msgspec.structs.replace(model.manifest.response, curves={"temperature": [[0], [0]]})
    with pytest.raises(ModelError, match="curve"):
        Repository(tmp_path).publish(
            "a", b"", msgspec.structs.replace(model.manifest, response=response)
        )


def test_triton_gives_the_same_forecasts(model, frame, triton, tmp_path):
    graph = (model.path / "model.onnx").read_bytes()
    own = Repository(tmp_path).publish("responding", graph, model.manifest)
    whole, backend = history_of(frame, 300), TritonBackend(triton.address)
    backend.load(own)
    served, local = (
        replay(whole, ActiveModels(whole.settings, each, own), int(whole.time[-20])).stages
        for each in (backend, OnnxBackend())
    )
    backend.close()
    np.testing.assert_allclose(served["model"], local["model"], rtol=1e-4)
    assert not np.allclose(served["model"], served["fallback"], rtol=1e-2)
