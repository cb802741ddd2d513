"""A refit goes on from what each series has learnt about its champion."""

from contextlib import closing

import msgspec
import numpy as np
import pytest

from foreband.inference import OnnxBackend, Repository
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import HOUR
from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.models.active import ActiveModels
from foreband.stream.state.records import Start
from tests import regimes

SETTINGS = ForecastSettings(horizon=6)
FULL_FIT, SHADOW_FROM, END = "2023-12-01T00:00:00Z", 600, 650


def in_shadow(folder, shift=END, **challenger):
    """The lineups' results beside a challenger that has the champion's very graph."""
    champion, challenger = (
        Repository(folder).publish("default", regimes.repeating(each, 1), each)
        for each in (
            regimes.manifest(SETTINGS, data_to=FULL_FIT),
            regimes.manifest(SETTINGS, data_to="2023-12-08T00:00:00Z", **challenger),
        )
    )
    forecaster, values = Forecaster(SETTINGS), regimes.shifting(["a"], END, shift)["a"].to_numpy()
    with closing(OnnxBackend()) as backend:
        for hours, shadow in (
            (np.arange(SHADOW_FROM), None),
            (np.arange(SHADOW_FROM, END), challenger),
        ):
            sent = Readings.of(["a"] * len(hours), (480_000 + hours) * HOUR, values[hours])
            observed = forecaster.observe(sent)
            (answers,), _ = ActiveModels(SETTINGS, backend, champion, shadow).answer([observed])
            results = forecaster.issue(observed, answers).chosen.results
    return results["default:1"], results["default:2"]


def test_a_refit_that_changes_nothing_forecasts_as_its_champion_from_the_first_step(tmp_path):
    champion, refit = in_shadow(tmp_path, full_fit_to=FULL_FIT)
    np.testing.assert_array_equal(refit.quantiles, champion.quantiles)
    np.testing.assert_array_equal(refit.scores.loss, champion.scores.loss)
    assert champion.scores.published.all() and not refit.scores.published.any()


@pytest.mark.parametrize(
    "case",
    [{}, {"full_fit_to": "2023-11-01T00:00:00Z"}, {"full_fit_to": FULL_FIT, "shift": 200}],
    ids=["a full fit", "a refit of another", "a champion that has given way"],
)
def test_any_other_challenger_starts_afresh(case, tmp_path):
    champion, challenger = in_shadow(tmp_path, **case)
    assert np.isfinite(champion.scores.loss[0]).all() and np.isnan(challenger.scores.loss[0]).all()


def test_releases_with_and_without_inheritance_read_each_other_s_journal():
    class Released(msgspec.Struct, array_like=True):
        calibration: tuple[float, ...] = ()
        combination: tuple[float, ...] = ()
        learnt_until: int | None = None

    values, encode, decode = ((1.5,), (0.2,), 7), msgspec.msgpack.encode, msgspec.msgpack.decode
    assert decode(encode(Start(*values, True)), type=Released) == Released(*values)
    assert decode(encode(Released(*values)), type=Start) == Start(*values, False)
