import numpy as np
import pytest

from foreband.schemas.errors import DataError
from foreband.training.data.examples import Examples
from tests.frames import heated_load, history


def test_outcomes_are_the_readings_that_follow_each_origin():
    frame = heated_load(400)[["load"]]
    frame["load"] = np.arange(400.0)
    frame.iloc[300] = np.nan
    examples = Examples.of(history(frame))

    found = examples.centre[:, None] + examples.scale[:, None] * examples.outcomes
    origin = examples.slot - frame.index[0].value // (3600 * 10**9)
    expected = origin[:, None] + np.arange(1.0, 5)
    expected[(expected == 300) | (expected > 399)] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_training_and_validation_share_no_target():
    examples = Examples.of(history(heated_load(600)))
    earlier, newest = (examples[part] for part in examples.split())
    assert earlier.slot.max() + 4 < newest.slot.min() + 1
    assert len(newest) == pytest.approx(0.12 * len(examples), abs=3)


def test_a_past_covariate_is_hidden_beyond_the_origin():
    masks = {
        kind: Examples.of(history(heated_load(300), **{kind: ("temperature",)})).inputs[
            "covariates"
        ][50, 0, 1]
        for kind in ("known", "past")
    }
    assert masks["known"][-5:].tolist() == [1, 1, 1, 1, 1]
    assert masks["past"][-5:].tolist() == [1, 0, 0, 0, 0]


def test_a_revised_covariate_is_seen_as_it_was_known():
    first = heated_load(300).reset_index().assign(temperature=1.0)
    revised = first.assign(
        temperature=2.0, available_at=first["timestamp"] - np.timedelta64(1, "h")
    )
    first["available_at"] = first["timestamp"] - np.timedelta64(12, "h")
    both = first.merge(revised, how="outer")
    examples = Examples.of(history(both, known=("temperature",)))
    # The newest reading's hour has ended, so the revision for two hours on has just come out.
    assert examples.inputs["covariates"][50, 0, 0, -4:].tolist() == [2, 2, 1, 1]


def test_too_little_history_is_refused_with_the_amount_needed():
    with pytest.raises(DataError, match=r"at least 1\d\d varying readings"):
        Examples.of(history(heated_load(90)))


def fleet(**settings):
    frame = heated_load(400)[["load"]].assign(b=np.arange(400.0), c=lambda f: f["load"] ** 2)
    return history(frame.drop(frame.index[[200, 300, 301]]), **settings)


def test_a_table_beyond_the_memory_is_sampled_and_each_example_stays_whole(monkeypatch):
    whole = Examples.of(fleet())
    size = sum(values.nbytes for values in whole.inputs.values())
    monkeypatch.setattr("foreband.training.data.examples._MEMORY", size / 4)
    sample = Examples.of(fleet())
    assert 0.1 < len(sample) / len(whole) <= 0.25 and len(set(sample.series)) == 3
    lines = {key: line for line, key in enumerate(zip(whole.series, whole.slot, strict=True))}
    same = whole[np.array([lines[key] for key in zip(sample.series, sample.slot, strict=True)])]
    np.testing.assert_equal(
        (sample.inputs, sample.outcomes, sample.fallback, sample.scale),
        (same.inputs, same.outcomes, same.fallback, same.scale),
    )


def test_absent_steps_are_outcomes_however_many_series_are_taken_together(monkeypatch):
    together = Examples.of(fleet(absent="zero"))
    values = together.centre[:, None] + together.scale[:, None] * together.outcomes
    assert (np.abs(values[together.series == 0]) < 1e-2).any()
    monkeypatch.setattr("foreband.training.data.history._AT_ONCE", 100)
    np.testing.assert_equal(Examples.of(fleet(absent="zero")).outcomes, together.outcomes)
