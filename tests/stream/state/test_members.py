"""With members that come, go, fail and change versions, a restore is exact all the same."""

import numpy as np
import pytest

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.state.log import StateLog
from tests.stream.core.cases import Driver, cut, readings, stand_in
from tests.stream.piping import NOW, load

NAMES = [f"meter-{n}" for n in range(6)]
SETTINGS = ForecastSettings(horizon=4, members=("trees", "column:vendor"))
SENT = [
    r
    for step in zip(
        *(readings(SETTINGS, load(260, n), s) for n, s in enumerate(NAMES)), strict=True
    )
    for r in step
]
ROSTERS = [
    "stand-in:1 column:vendor:0",
    "stand-in:1 trees:1 column:vendor:0",
    "stand-in:1 trees:1 ?trees:2 column:vendor:0",
    "stand-in:1 ?stand-in:2 trees:1 ?trees:2 column:vendor:0",
    "stand-in:1 ?stand-in:2 trees:2 column:vendor:0",
    "stand-in:1 trees:1 column:vendor:0",
    "column:vendor:0",
    "",
    "stand-in:2 trees:1 column:vendor:0",
]
"""The models that run, of which those with a question mark are in shadow."""


class Worker:
    def __init__(self, topic, settings=SETTINGS, inherits=False):
        self.driver, self.topic, self.inherits = Driver(settings), topic, inherits
        self.log = StateLog(self.driver.shard)
        self.log.restore({key: value for key, value in topic.items() if value})

    def step(self, sent, roster):
        batch = self.driver.shard.observe(sent, NOW)
        observed, answers = batch.observed["default"], []
        for word in roster.split():
            answer, salt = stand_in(SETTINGS, observed), sum(word.lstrip("?").encode())
            turn = observed.origins.slot + salt
            quantiles = answer.quantiles + np.float32(0.1 * np.sin(turn))[:, None, None]
            quantiles[turn % 5 == 0] = np.nan
            quantiles[turn % 3 == 0, 2:] *= np.nan if "column" in word else 1
            serves = not word.startswith("?")
            answer = answer._replace(key=word.lstrip("?"), quantiles=quantiles, serves=serves)
            answers.append(answer._replace(inherits=self.inherits and not serves))
        output = self.driver.shard.issue(batch, {"default": answers})
        self.topic.update(self.log.changes(output))
        return output

    def states(self):
        return [self.driver.state(name) for name in NAMES]


def stretches():
    """The readings of each roster. They end in the middle of a step, so series differ."""
    ends = [0, *range(1100, len(SENT), 57)][: len(ROSTERS)]
    return [SENT[start:end] for start, end in zip(ends, [*ends[1:], len(SENT)], strict=True)]


@pytest.mark.parametrize("inherits", [False, True])
def test_a_restore_and_any_cut_into_batches_equal_an_unbroken_run(inherits):
    whole, restarted = Worker({}, inherits=inherits), Worker({}, inherits=inherits)
    for seed, (sent, roster) in enumerate(zip(stretches(), ROSTERS, strict=True)):
        expected, found = [each.forecast for each in whole.step(sent, roster).forecasts], []
        for batch in cut(sent, seed, 25 if seed else 500):
            found += [each.forecast for each in restarted.step(batch, roster).forecasts]
            restarted = Worker(restarted.topic, inherits=inherits)
        assert found == expected
        assert restarted.states() == whole.states() == Worker(whole.topic).states()


def test_a_series_that_begins_beside_a_refit_does_not_depend_on_the_cut_into_batches():
    """For some, the champion answers first, and a later batch would find something to inherit."""
    whole, stepwise = Worker({}, inherits=True), Worker({}, inherits=True)
    for last in range(1, 6):  # each version fails at every fifth step
        roster = f"stand-in:{last} ?stand-in:{last + 1}"
        sent = readings(SETTINGS, load(110), name := f"new-{last}")
        whole.step(sent, roster)
        for batch in (sent[:80], *([each] for each in sent[80:])):
            stepwise.step(batch, roster)
        assert f"member:stand-in:{last + 1}" in whole.driver.state(name)
        assert stepwise.driver.state(name) == whole.driver.state(name)


def test_a_challenger_changes_no_forecast_and_brings_what_it_learnt_when_promoted():
    plain, shadowed = Worker({}), Worker({})
    first, then = SENT[:1200], SENT[1200:1400]
    for sent, roster in ((first, ROSTERS[1]), (then, ROSTERS[2])):
        outputs = plain.step(sent, ROSTERS[1]), shadowed.step(sent, roster)
        assert outputs[0].forecasts == outputs[1].forecasts
    promoted = shadowed.step(SENT[1400:1406], "stand-in:1 trees:2 column:vendor:0")
    chosen = promoted.issued["default"].chosen
    assert chosen.serving == "stand-in:1+trees:2" and not chosen.starts
    assert np.isfinite(chosen.results[chosen.serving].scores.loss).any()
    assert "member:trees:1" not in shadowed.states()[0]


@pytest.mark.parametrize("members", [(), ("trees",), ("column:vendor", "other", "trees")])
def test_a_change_of_members_keeps_what_was_learnt_about_the_rest(members):
    worker = Worker({})
    worker.step(SENT[:1200], ROSTERS[1])
    changed = Worker(worker.topic, SETTINGS.changed(members=members))
    for name in ("member:stand-in:1", "model:fallback", "observer"):
        assert changed.states()[0][name] == worker.states()[0][name]
    roster = " ".join(["stand-in:1", *(f"{m}:{int(m == 'trees')}" for m in members)])
    assert changed.step(SENT[1200:1212], roster).issued["default"].warm.all()
