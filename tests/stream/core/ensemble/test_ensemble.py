"""What the ensemble makes of good, useless and broken members."""

import numpy as np
import pytest

from tests.stream.core.ensemble.runs import (
    ACTUAL,
    COUNT,
    MODEL,
    Combined,
    erring,
    with_intervals,
)
from tests.stream.piping import WEEK

BREAK = 8 * WEEK
VENDOR = erring(2, seed=2)
FAULTS = {
    "a thousand times too small": lambda good: good / 1000,
    "a thousand times too large": lambda good: good * 1000,
    "frozen": lambda good: np.broadcast_to(good[BREAK], good.shape),
    "an error code": lambda good: np.full_like(good, -9999),
    "noise": lambda good: good + np.random.default_rng(0).normal(0, 40, good.shape[:2])[..., None],
    "absent": lambda good: good * np.nan,
    "infinite": lambda good: good * np.inf,
}


@pytest.fixture(scope="module")
def alone():
    return Combined()


def broken(good, fault, until=COUNT):
    stated = np.array(good)
    stated[BREAK:until] = FAULTS[fault](stated)[BREAK:until]
    return stated


def test_two_members_of_like_skill_beat_either(alone):
    both = Combined(members={"vendor": VENDOR})
    assert both.loss() < 0.8 * min(alone.loss(), Combined(None, {"vendor": VENDOR}).loss())
    assert both.weights[-WEEK:, :, 1:].mean(axis=(0, 1)) == pytest.approx([0.47, 0.47], abs=0.1)
    assert both.coverage() == pytest.approx(0.9, abs=0.02)


def test_a_far_better_member_is_followed():
    better = {"vendor": erring(0.3, seed=2)}
    assert Combined(members=better).loss() < 1.01 * Combined(None, better).loss()


def test_each_band_of_horizons_has_its_own_weights():
    near, far = erring([0.5, 0.5, 2, 4, 4, 4], seed=2), erring([4, 4, 4, 2, 0.5, 0.5], seed=3)
    weights = Combined(None, {"near": near, "far": far}).weights[-1]
    assert weights[0, 2] > 0.9 and weights[-1, 3] > 0.9


@pytest.mark.parametrize(
    "useless", [erring(30, seed=2), 0 * ACTUAL + 100, ACTUAL[::-1], ACTUAL + 25]
)
def test_a_useless_member_costs_at_most_one_percent(useless, alone):
    assert Combined(members={"vendor": useless}).loss() < 1.01 * alone.loss()


def test_a_member_with_absurd_intervals_gives_only_its_median(alone):
    absurd = Combined(members={"vendor": with_intervals(VENDOR, 3000)})
    assert absurd.loss() < 0.85 * alone.loss()


def test_a_model_whose_intervals_collapse_is_not_believed():
    stated = np.array(MODEL)
    stated[BREAK:] = with_intervals(MODEL[..., 4], 0.002)[BREAK:]
    assert Combined(stated).coverage(BREAK, BREAK + 24) > 0.83


@pytest.mark.parametrize("fault", FAULTS)
def test_a_member_that_breaks_is_named_and_soon_costs_nothing(fault, alone):
    run = Combined(members={"vendor": broken(with_intervals(VENDOR, 2), fault)})
    assert "absent" not in run.message(BREAK - 1)
    message = run.message(BREAK + 24)
    assert (message["status"], message["absent"]) == ("ok", ["vendor"])
    assert message["warnings"] == ["member_absent"] and "vendor" not in message["weights"]
    assert run.loss(BREAK + 48) < 1.02 * alone.loss(BREAK + 48)
    assert run.loss(BREAK, BREAK + 24) < 2 * alone.loss(BREAK, BREAK + 24)
    assert run.coverage(BREAK, BREAK + 48) > 0.83


@pytest.mark.parametrize("fault", ["a thousand times too small", "frozen", "noise"])
@pytest.mark.parametrize("give_way", [True, False])
def test_a_model_that_breaks_gives_way_says_so_and_comes_back(fault, give_way):
    run = Combined(broken(MODEL, fault, until=BREAK + 2 * WEEK), give_way=give_way)
    before, during, after = (run.message(BREAK + hours) for hours in (-1, 48, 2 * WEEK + 48))
    assert (before["status"], after["status"]) == ("ok", "ok") and "warnings" not in after
    assert after["weights"]["m"] > 0.7
    if give_way:
        assert (during["status"], during["model"]) == ("fallback", "fallback")
        assert during["warnings"] == ["model_outperformed"] and "weights" not in during
        results = run.issued.chosen.results
        assert results["fallback"].scores.published[BREAK + WEEK].all()
        assert not results["m:1"].scores.published[BREAK + WEEK].any()
    else:
        assert (run.issued.source[WEEK:] == 0).all() and during["weights"] == {"m": 1}


def test_the_members_serve_when_the_model_fails():
    run = Combined(broken(MODEL, "absent"), {"vendor": VENDOR})
    message = run.message(BREAK + 1)
    assert (message["status"], message["model"], message["model_version"]) == ("ok", "vendor", 0)
    assert message["absent"] == ["m"]
    assert run.loss(BREAK) < 0.7 * Combined(None).loss(BREAK)


def test_intervals_hold_where_a_far_better_member_covers_only_some_targets():
    partial = erring(0.4, seed=2)
    uncovered = (np.arange(COUNT) % 24 >= 18)[:, None] & (np.arange(6) >= 2)
    partial[uncovered] = np.nan
    run = Combined(members={"vendor": partial})
    inside = (run.quantiles[..., 1] <= ACTUAL) & (run.quantiles[..., -2] >= ACTUAL)
    assert inside[BREAK:][uncovered[BREAK:]].mean() > 0.85
    assert not run.weights[uncovered][:, 2].any() and not run.issued.chosen.absent[BREAK:].any()


def test_the_manifest_sets_the_first_weights_and_training_rows_cannot_raise_them():
    end = 3_600_000 * BREAK
    perfect = with_intervals(ACTUAL, 2)
    run = Combined(perfect, manifest={"combination": (0.4,) * 6, "learnt_until": end})
    first = run.issued.observed.wanted.argmax()
    np.testing.assert_allclose(run.weights[first : BREAK + 1, :, 0], 0.4, atol=0.01)
    assert (run.weights[BREAK + WEEK, :, 0] < 0.1).all()


def test_without_compensation_the_fallback_starts_with_no_weight_to_speak_of():
    run = Combined(manifest={"combination": (0.4,) * 6}, compensation=False)
    assert (run.weights[run.issued.observed.wanted.argmax(), :, 0] < 0.005).all()


def test_a_member_that_never_runs_is_named():
    run = Combined(members={"vendor": VENDOR})
    observed = run.issued.observed
    issued = type(run.forecaster)(run.forecaster.settings)
    issued = issued.issue(issued.observe(observed.readings), run.issued.chosen.answers[:1])
    assert issued.chosen.absent[-1].tolist() == [False, False, True]
