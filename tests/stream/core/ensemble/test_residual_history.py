"""The EMD-ARIMA compensator in the stream, and decomposers among the active models."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from foreband.inference import OnnxBackend, Repository
from foreband.inference.decomposers import compensator_of
from foreband.schemas.errors import ModelError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import Compensator, Decomposer
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.models.active import ActiveModels
from foreband.stream.state.log import StateLog
from tests import models
from tests.stream.core import cases

EMD_ARIMA = Compensator("emd-arima")
SETTINGS = cases.settings_of("model")


def hourly(values):
    return Readings.of(["a"] * len(values), 3_600_000 * np.arange(len(values)), values)


def errors_of_a_constant_forecast(values, error_forecaster):
    """[origins, horizon] After the first 400 steps, with the core's own compensation off."""
    bare = {"compensation": False, "calibrator": "none", "give_way": False}
    forecaster = Forecaster(ForecastSettings(horizon=2, **bare))
    observed = forecaster.observe(hourly(values))
    origins, levels = observed.origins, np.array(forecaster.settings.levels)
    raw = (100 + 4 * (levels - 0.5) - origins.centre[:, None]) / origins.scale[:, None]
    answer = ModelOutput(
        "m:1", np.float32(raw[:, None].repeat(2, axis=1)), error_forecaster=error_forecaster
    )
    result = forecaster.issue(observed, [answer]).chosen.results["m:1"]
    medians = result.quantiles[400:-2, :, len(levels) // 2]
    return np.stack([values[401:-1], values[402:]], axis=1) - medians


@pytest.mark.parametrize(("memory", "least", "most"), [(0.95, 0.3, 0.8), (0.0, 0.98, 1.02)])
def test_it_helps_with_correlated_errors_and_leaves_white_noise_alone(memory, least, most):
    values = 100 + lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=1000))
    plain, compensated = (
        np.abs(errors_of_a_constant_forecast(values, error_forecaster)).mean(axis=0)
        for error_forecaster in (None, compensator_of(EMD_ARIMA))
    )
    assert (least < compensated / plain).all()
    assert (compensated / plain < most).all()


def test_it_is_shown_the_errors_of_the_uncompensated_model_with_gaps_in_place():
    values = 100 + np.sin(np.arange(410.0))
    values[-5] = np.nan
    shown = []

    def error_forecaster(errors, horizon):
        shown.append(errors.copy())
        return np.sin(len(shown) + np.arange(horizon))

    forecaster = Forecaster(ForecastSettings(horizon=1))
    observed = forecaster.observe(hourly(values))
    raw = np.float32((100 - observed.origins.centre) / observed.origins.scale)
    forecaster.issue(
        observed,
        [ModelOutput("m:1", np.tile(raw[:, None, None], 9), error_forecaster=error_forecaster)],
    )
    expected = values[-120:] - 100
    expected[-4] = np.nan  # the gap issued no forecast for the step after it
    np.testing.assert_allclose(shown[-1], expected, atol=1e-5)


@pytest.fixture
def compensated(monkeypatch):
    plain, error_forecaster = cases.stand_in, compensator_of(EMD_ARIMA)
    monkeypatch.setattr(
        cases, "stand_in", lambda *given: plain(*given)._replace(error_forecaster=error_forecaster)
    )


@cache
def unbroken():
    sent = cases.fleet(SETTINGS)
    return sent, cases.Driver(SETTINGS).take(sent)


def test_neither_the_cut_of_the_batches_nor_a_restore_changes_anything(compensated):
    sent, whole = unbroken()
    compacted, forecasts = {}, []
    for life in cases.cut(sent, seed=3, longest=len(sent) // 10):
        driver = cases.Driver(SETTINGS)
        log = StateLog(driver.shard)
        log.restore(compacted)
        for batch in cases.cut(life, seed=4, longest=12):
            compacted.update(log.changes(driver.step(batch)))
        forecasts += driver.forecasts
    assert forecasts == whole.forecasts
    assert all(driver.state(series) == whole.state(series) for series in "abc")
    assert np.isfinite(whole.quantiles).all()


def test_only_a_model_that_names_it_has_its_state(compensated, monkeypatch):
    sent, whole = unbroken()
    monkeypatch.undo()
    plain = cases.Driver(SETTINGS).take(sent)
    assert plain.forecasts != whole.forecasts
    assert whole.state("a").keys() - plain.state("a").keys() == {"errors:stand-in:1"}

    forecaster = Forecaster(SETTINGS)
    forecaster.load("a", whole.state("a"))
    forecaster.models.keep([])
    assert "errors:stand-in:1" not in forecaster.dump("a")


def active_with(folder, **changes):
    settings = ForecastSettings(horizon=4)
    manifest = models.manifest(
        **{"inputs": {"bands": (5, 6)}, "prepare": (Decomposer("bands", "vmd", {"keep": 6}),)}
        | changes
    )
    Repository(folder).publish("default", models.graph(manifest), manifest)
    active = ActiveModels(settings, OnnxBackend())
    return replace(active, champion=active.vet(Repository(folder), 1))


def test_a_model_gets_its_decompositions_and_falls_back_when_time_is_up(tmp_path):
    active = active_with(tmp_path, compensator=EMD_ARIMA)
    observed = Forecaster(active.settings).observe(hourly(np.sin(np.arange(120.0))))
    ((answer,),), failures = active.answer([observed])
    assert not failures
    assert answer.error_forecaster == compensator_of(EMD_ARIMA)
    assert observed.wanted.any()
    assert np.isfinite(answer.quantiles[observed.wanted]).all()

    ((answer,),), (failure,) = replace(active, seconds=-1).answer([observed])
    assert "could not prepare" in str(failure)
    assert np.isnan(answer.quantiles).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"prepare": (Decomposer("bands", "wavelet"),)}, "no decomposer 'wavelet'"),
        ({"prepare": (Decomposer("bands", "vmd"),)}, "inputs that this release does not make"),
        ({"compensator": Compensator("oracle")}, "no compensator 'oracle'"),
        ({"compensator": Compensator("emd-arima", {"modes": -1})}, "modes"),
    ],
)
def test_a_version_that_cannot_be_prepared_is_refused(tmp_path, changes, cause):
    with pytest.raises(ModelError, match=cause):
        active_with(tmp_path, **changes)
