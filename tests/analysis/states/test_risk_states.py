"""The risk-state study and its command, on simulated prices."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from foreband.analysis import risk_state
from foreband.analysis.states.state_models import MODELS, label, score, skill, walk_forward
from foreband.cli.main import app
from foreband.schemas.errors import DataError, SettingsError

pytestmark = pytest.mark.filterwarnings("error")


def walk(rows=260, freq="B"):
    steps = np.random.default_rng(0).standard_t(4, rows) / 100
    return pd.Series(
        50 * np.exp(steps.cumsum()), pd.date_range("2020-01-01", periods=rows, freq=freq)
    )


def test_scores_of_a_known_confusion_matrix():
    counts = [20, 10, 30, 90]
    found = skill(np.repeat([True, True, False, False], counts), np.repeat([1.0, 0, 1, 0], counts))
    assert (found["f1"], found["g_mean"]) == pytest.approx((0.5, 0.7071), abs=1e-4)


def test_trivial_calls_on_the_papers_class_sizes():
    actual = np.repeat([False, True], [550, 141])
    assert skill(actual, np.ones(691))["f1"] == pytest.approx(0.339, abs=1e-3)
    assert skill(actual, np.full(691, 0.5))["g_mean"] == 0.5


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_the_wider_cluster_is_risk_whatever_its_size(share):
    random = np.random.default_rng(0)
    wide = random.random(200) < share
    assert (label(random.normal(0, 0.05, (200, 2)) + np.outer(wide, [1, -1]), 100) == wide).all()


def foretold(ahead):
    """Spectra whose state the feature `omen` gives away, `ahead` days before."""
    random = np.random.default_rng(0)
    features = pd.DataFrame(random.random((400, 12))).rename(columns={7: "omen"})
    wide = np.roll(features["omen"] > 0.75, ahead)
    return random.normal(0, 0.05, (400, 2)) + wide[:, None], features


@pytest.mark.parametrize("ahead", [1, 3])
def test_every_model_learns_a_real_omen(ahead):
    predictions, ranking = walk_forward(*foretold(ahead), range(300, 400, 100), ahead)
    scores = score(predictions)
    assert scores.loc[list(MODELS), "f1"].min() > 0.75 > 0.45 > scores.loc["same_as_last", "f1"]
    assert scores.loc["majority", "recall"] == 0
    assert (ranking.index[0], ranking["kept"].sum()) == ("omen", 10)
    assert predictions["actual"].isna().sum() == ahead


def test_nothing_after_the_origin_reaches_its_prediction():
    shapes, features = foretold(3)
    before = walk_forward(shapes, features, range(300, 400, 100), 3)[0]
    shapes[301:], features.iloc[301:] = 40 - 30 * shapes[301:], -9 * features.iloc[301:]
    after = walk_forward(shapes, features, range(300, 400, 100), 3)[0]
    assert after.drop(columns="actual")[:1].equals(before.drop(columns="actual")[:1])


def test_later_prices_change_nothing_earlier():
    options = {"window": 40, "test_from": "2020-07-01", "refit": 50}
    whole, early = (risk_state(prices, **options).rows for prices in (walk(), walk()[:200]))
    assert early["fitted_at"].nunique() == 2
    pd.testing.assert_frame_equal(early[:-1], whole[: len(early) - 1], check_exact=True)


def test_days_of_uneven_volatility_are_labelled_risk():
    random = np.random.default_rng(0)
    uneven = random.random(160) < 0.25
    returns = random.normal(0, 1e-4, (160, 288))
    returns[uneven, 100:160] *= 0.03
    times = pd.date_range("2024-01-01", periods=returns.size, freq="5min", tz="Asia/Shanghai")
    study = risk_state(pd.Series(np.exp(returns.cumsum()), times))
    assert (study.rows["state"] == uneven[-len(study.rows) :]).mean() > 0.9
    assert "model-labelled" in study.summary
    assert "overlap" not in study.summary


@pytest.mark.parametrize(
    ("prices", "options", "error", "words"),
    [
        (walk(150), {}, DataError, "40 days have a spectrum.*81 are needed"),
        (walk(1), {}, DataError, "never changes"),
        (walk(5), {}, DataError, "0 days have"),
        (walk() * 0 + 1, {}, DataError, "never changes"),
        (walk() - 50, {}, DataError, "--differences"),
        (walk() * np.inf, {}, DataError, "finite"),
        (walk().astype(str), {}, DataError, "finite numbers"),
        (walk().to_frame("price"), {}, DataError, "'close'"),
        (walk().reset_index(drop=True), {}, DataError, "index of times"),
        (walk(freq="h"), {}, DataError, "give --window"),
        (walk(freq="h"), {"evening": "9pm"}, SettingsError, "12:00 to 23:59"),
        (walk(), {"evening": "21:00"}, SettingsError, "less than a day"),
        (walk(), {"window": 10}, SettingsError, "at least 40"),
        (walk(), {"ahead": 0}, SettingsError, "--ahead"),
        (walk(), {"window": 40, "test_from": "2020-01-05"}, SettingsError, "choose from 2020-05"),
    ],
)
def test_bad_input_is_named(prices, options, error, words):
    with pytest.raises(error, match=words):
        risk_state(prices, **options)


def test_the_command(tmp_path):
    bars = pd.DataFrame({"last": walk() - 50, "lots": np.arange(260) % 7}).rename_axis("date")
    bars.iloc[100] = np.nan
    bars.to_csv(tmp_path / "bars.csv")
    words = ["analyze", "risk-state", tmp_path / "bars.csv", "--volume", "lots", "--window", 40]
    assert "--target" in str(CliRunner().invoke(app, list(map(str, words))).exception)
    words += ["--target", "last", "--differences", "--json", "--out", tmp_path / "days.csv"]
    found = json.loads(CliRunner().invoke(app, list(map(str, words))).stdout)
    assert "OBV" in [row["feature"] for row in found["features"]]
    days = pd.read_csv(tmp_path / "days.csv").dropna()
    same = next(row for row in found["scores"] if row["model"] == "same_as_last")
    assert same["accuracy"] == pytest.approx((days["state"] == days["actual"]).mean())
    assert list(days["target_time"][:-1]) == list(days["issued_at"][1:])
