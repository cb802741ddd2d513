import json
from decimal import Decimal

import msgspec
import numpy as np
import pytest

from foreband.stream.encoding.reconciled import encode_reconciled
from tests.stream.reconciliation.trees import SETTINGS, of, part, run, stage, traffic

METERED, LEAVES = "a b c d east west top", "a b c d"


def messages(closed, settings=SETTINGS):
    encoded = encode_reconciled(closed, settings)
    return {name: json.loads(text, parse_float=Decimal) for name, text in encoded}


@pytest.mark.parametrize("limits", [{}, {"min": 8.5, "max": 45}])
@pytest.mark.parametrize(("names", "losses"), [(METERED, 0), (METERED, 0.05), (LEAVES, 0)])
def test_published_medians_add_up_to_the_last_digit(names, losses, limits):
    settings = SETTINGS.changed(**limits)
    steps, _ = traffic(40, names, losses, settings)
    for closed in run(stage(settings=settings), steps):
        found = messages(closed, settings)
        for name in "top", "east", "west":
            lines = [each["median"] for each in found.values() if each.get("parent") == name]
            lines.append(found[name]["remainder"] if names == METERED else [0] * 8)
            assert found[name]["median"] == [sum(cells) for cells in zip(*lines, strict=True)]
        assert (np.diff(closed.quantiles) >= 0).all()
        if limits:
            metered = np.array([of(closed, name) for name in names.split()])
            assert metered.min() >= 8.5 and metered.max() <= 45


def test_a_sum_may_exceed_the_limit_of_one_series():
    settings = SETTINGS.changed(max=10)
    (closed,) = run(
        stage("top,a top,b", settings), [[part(x, 0, 9.5, settings=settings) for x in "ab"]]
    )
    assert of(closed, "top")[0, 2:].tolist() == [19, 20, 20]


@pytest.mark.parametrize(("names", "losses"), [(METERED, 0), (METERED, 0.05), (LEAVES, 0)])
def test_intervals_hold_and_parents_gain(names, losses):
    steps, actual = traffic(700, names, losses)
    closed = run(stage(), steps)[200:]
    for name in METERED.split():
        truth = np.array([actual[name][each.slot + 1 :][:8] for each in closed])
        ours = np.array([of(each, name) for each in closed])
        # These parents gain far more than real ones, and their intervals narrow only slowly.
        assert 0.87 < ((ours[..., 0] <= truth) & (truth <= ours[..., -1])).mean() < 0.955, name
        if name in names.split():
            base = np.array([of(each, name, "base") for each in closed])
            ratio = np.abs(ours[..., 2] - truth).mean() / np.abs(base[..., 2] - truth).mean()
            assert ratio < (1.01 if name in "abcd" else 0.8), name
    if names == METERED:
        below = of(closed[-1], "a")[:, 2] + of(closed[-1], "b")[:, 2]
        expected = losses * (below + 10)
        np.testing.assert_allclose(of(closed[-1], "east", "remainder"), expected, atol=losses / 100)


def test_a_sum_starts_as_wide_as_its_children_together():
    closed = run(stage(), traffic(100, LEAVES)[0])
    first, last = (np.ptp(of(each, "top")[0]) for each in (closed[0], closed[-1]))
    assert first == pytest.approx(4 * np.ptp(of(closed[0], "a")[0])) and last < 0.75 * first
    assert (messages(closed[0])["top"]["status"], messages(closed[-1])["top"]["status"]) == (
        "warming_up",
        "ok",
    )


def test_a_silent_child_is_stood_in_for():
    steps, _ = traffic(130, LEAVES)
    usual = run(stage(), steps)
    closed = run(stage(), steps[:100] + [parts[1:] for parts in steps[100:]])
    assert of(closed[101], "a")[:6, 2].tolist() == of(closed[99], "a")[2:, 2].tolist()
    found = messages(closed[-1])
    assert {name for name in found if found[name].get("missing") == 1} == {"a", "east", "top"}
    assert {name for name in found if found[name]["status"] == "fallback"} == {"a", "east", "top"}
    assert np.ptp(of(closed[-1], "top")[0]) > 1.3 * np.ptp(of(usual[-1], "top")[0])


def test_a_sum_is_not_published_without_a_leaf_but_a_metered_parent_is():
    steps, actual = traffic(120, "b c d top")
    reconciliation = stage()
    found = messages(run(reconciliation, steps)[-1])
    assert set(found) == {"top", "west", "b", "c", "d"} and found["top"]["missing"] == 1
    assert float(np.mean(found["top"]["remainder"])) == pytest.approx(actual["a"][-8:].mean(), 0.2)
    assert reconciliation.unheard() == ["a"]


def test_a_leaf_that_joins_is_not_counted_twice():
    steps, _ = traffic(110)
    closed = run(stage(), [parts[1:] for parts in steps[:100]] + steps[100:])
    for each in closed[100:]:
        assert np.abs(of(each, "east") - of(each, "east", "base")).max() < 2


def test_a_doubted_reading_does_not_reach_the_remainder():
    steps, _ = traffic(40)
    steps[30][0] = msgspec.structs.replace(steps[30][0], reading=1e9, is_suspect=True)
    assert not of(run(stage(), steps)[-1], "east", "remainder").any()


def test_the_remainder_is_learnt_though_one_of_many_meters_is_always_unread():
    leaves = [f"m{n}" for n in range(20)]
    steps = [
        [part(name, slot, 5, None if n == slot % 20 else 5.0) for n, name in enumerate(leaves)]
        + [part("top", slot, 130, 110.0)]
        for slot in range(60)
    ]
    closed = run(stage(" ".join(f"top,{name}" for name in leaves)), steps)
    np.testing.assert_allclose(closed[-1].remainder[0], 10, atol=1e-3)
