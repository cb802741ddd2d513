"""How the tracker takes over from a model's starting calibration."""

import numpy as np
import pytest
from scipy.stats import norm

from foreband.inference import Repository
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime
from foreband.schemas.step import HOUR
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from tests import regimes
from tests.stream.piping import START, Run

SETTINGS = ForecastSettings(horizon=1, compensation=False, give_way=False)
NAMES = [f"meter-{number}" for number in range(60)]
TRAINED, STEPS = 400, 500
LAST_LEARNT = START + (TRAINED - 1) * HOUR
VALUES = np.random.default_rng(0).normal(100, 1, (STEPS + 1, len(NAMES)))


def run(forecaster, steps, medians, factor=1.0, learnt_until=LAST_LEARNT):
    """The width and the hits [steps, series] of the 90% interval of a model that states N(m, 1)."""
    times = START + HOUR * np.repeat(steps, len(NAMES))
    observed = forecaster.observe(Readings.of(NAMES * len(steps), times, VALUES[steps].ravel()))
    stated = medians[steps + 1].reshape(-1, 1, 1) + norm.ppf(SETTINGS.levels)
    centre, scale = (x[:, None, None] for x in (observed.origins.centre, observed.origins.scale))
    answer = ModelOutput(
        "m:1", np.float32((stated - centre) / scale), True, (factor,), learnt_until
    )
    own = forecaster.issue(observed, [answer]).chosen.results["m:1"]
    quantiles = np.where(own.answered[:, None, None], own.quantiles, 0)
    quantiles = quantiles.reshape(len(steps), len(NAMES), -1)
    lower, upper, actual = quantiles[..., 1], quantiles[..., -2], VALUES[steps + 1]
    return (upper - lower) / (2 * norm.ppf(0.95)), (lower <= actual) & (actual <= upper)


def erring(share):
    """Medians whose errors are `share` times the usual on the training rows."""
    shares = np.where(np.arange(STEPS + 1) < TRAINED, share, 1.0)[:, None]
    return VALUES - shares * (VALUES - 100)


def test_replayed_training_rows_leave_no_narrow_interval_behind():
    width, inside = run(Forecaster(SETTINGS), np.arange(STEPS), erring(0.3))
    assert width[TRAINED - 1].mean() < 0.75
    assert width[TRAINED].mean() == pytest.approx(1, abs=0.08)
    assert inside[TRAINED : TRAINED + 30].mean() == pytest.approx(0.9, abs=0.03)


def test_a_width_that_grew_on_the_training_period_is_kept():
    width, _ = run(Forecaster(SETTINGS), np.arange(STEPS), erring(2.0))
    assert width[TRAINED - 1].mean() > 1.4
    assert width[TRAINED].mean() == pytest.approx(width[TRAINED - 1].mean(), rel=0.05)


@pytest.mark.parametrize(("factor", "low", "high"), [(0.4, 0.9, 1.1), (2.0, 0.9, 1.25)])
def test_a_wrong_start_is_mended_within_a_hundred_readings(factor, low, high):
    forecaster, medians = Forecaster(SETTINGS), erring(1.0)
    run(forecaster, np.arange(TRAINED), np.full_like(medians, np.nan))
    width, _ = run(forecaster, np.arange(TRAINED, STEPS), medians, factor)
    assert width[0].mean() == pytest.approx(factor, rel=0.01)
    assert low < width[-1].mean() < high


def test_state_from_before_the_large_steps_keeps_its_width():
    earlier, restored = Forecaster(SETTINGS), Forecaster(SETTINGS)
    before, _ = run(earlier, np.arange(TRAINED), erring(0.3))
    for name in NAMES:
        stored = earlier.dump(name)
        for array in ("start", "learnt_until", "lessons"):
            del stored["model:m:1"][f"tracker.{array}"]
        restored.load(name, stored)
    after, _ = run(restored, np.arange(TRAINED, STEPS), erring(0.3))
    np.testing.assert_allclose(after[0].mean(), before[-1].mean(), rtol=0.02)


def test_the_manifest_says_where_the_training_rows_end(tmp_path):
    def widths(name, data_to):
        manifest = regimes.manifest(SETTINGS, calibration=(6.0,), data_to=data_to)
        Repository(tmp_path / name).publish("default", regimes.repeating(manifest, 1), manifest)
        walk = VALUES[:, 0].cumsum() - 100 * np.arange(STEPS + 1)
        piped = Run.of(walk, horizon=1, repository=tmp_path / name)
        assert piped.forecasts[-1]["model"] == "default"
        return piped.quantiles[:, 0, -2] - piped.quantiles[:, 0, 1]

    ending = widths("ending", to_datetime(LAST_LEARNT).isoformat())
    unending = widths("unending", "2025-01-01T00:00:00")
    np.testing.assert_array_equal(ending[:TRAINED], unending[:TRAINED])
    assert ending[TRAINED] > 1.3 * unending[TRAINED]


@pytest.mark.parametrize(("stated", "factor"), [(1, 3.0), (4, 1.0)])
@pytest.mark.parametrize("step", ["1h", "1mo"])
def test_intervals_that_start_too_wide_narrow_within_tens_of_readings(step, stated, factor):
    settings, first = ForecastSettings(step=step, horizon=3, give_way=False), 100
    forecaster, slots = Forecaster(settings), np.repeat(np.arange(first + 50), len(NAMES))
    readings = Readings.of(
        NAMES * (first + 50), forecaster.grid.start(slots), VALUES[: first + 50].ravel()
    )
    observed = forecaster.observe(readings)
    centre, scale = (x[:, None, None] for x in (observed.origins.centre, observed.origins.scale))
    quantiles = (100 + stated * np.tile(norm.ppf(settings.levels), (3, 1)) - centre) / scale
    quantiles[slots < first] = np.nan
    answer = ModelOutput("m:1", np.float32(quantiles), True, (factor,) * 3)
    issued = forecaster.issue(observed, [answer]).quantiles
    width = (issued[..., -2] - issued[..., 1]).mean(axis=1) / (2 * norm.ppf(0.95))
    assert width[slots == first].mean() == pytest.approx(stated * factor, rel=0.02)
    assert width[slots == first + 49].mean() < 1.5
