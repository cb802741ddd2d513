import pytest

from foreband.schemas.errors import ModelError
from foreband.schemas.messages import to_datetime
from foreband.schemas.model_events import PairedLoss, Promoted
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.models.admission import admit
from foreband.stream.models.manual import promotion, rollback
from foreband.stream.models.registry import ModelStatus


def publish(status, newest, corrupt=(), **options):
    fault = dict.fromkeys(corrupt, ModelError("damaged")).get
    for event in admit(status, range(1, newest + 1), fault, **options):
        assert status.apply(event)
    return [status.role(version) for version in range(1, newest + 1)]


@pytest.fixture
def contest():
    status = ModelStatus("m")
    publish(status, 1)
    publish(status, 2)
    return status


def test_the_newest_sound_version_is_adopted_and_a_mended_one_goes_into_shadow():
    status = ModelStatus("m")
    assert publish(status, 3, corrupt=[3]) == ["unused", "champion", "rejected"]
    assert not admit(status, [1, 2, 3], lambda version: ModelError("damaged, in other words"))
    assert publish(status, 3) == ["unused", "champion", "challenger"]


def test_a_newer_version_waits_for_a_contest_that_is_under_way(contest):
    assert publish(contest, 4, may_replace=False) == ["champion", "challenger", "unused", "unused"]
    assert publish(contest, 4) == ["champion", "rejected", "rejected", "challenger"]


def test_a_verdict_that_a_rollback_has_overtaken_is_void(contest):
    verdict = Promoted(model="m", version=2, champion=1, by="gate", reason="")
    assert contest.apply(verdict)
    assert contest.apply(rollback(contest, [1, 2]))
    assert not contest.apply(verdict)
    assert publish(contest, 2) == ["champion", "retired"]


def test_rollbacks_go_ever_further_back_and_a_double_one_counts_once(contest):
    contest.apply(promotion(contest, [1, 2], None, RetrainingSettings()))
    contest.apply(promotion(contest, [1, 2, 3], 3, RetrainingSettings()))
    back = rollback(contest, [1, 2, 3])
    assert (contest.apply(back), contest.apply(back), contest.champion) == (True, False, 2)
    contest.apply(rollback(contest, [1, 2, 3]))
    assert contest.champion == 1
    with pytest.raises(ModelError, match="no earlier champion"):
        rollback(contest, [1, 2, 3])


def test_sums_replace_their_own_add_to_others_and_thin_steps_do_not_count(contest):
    for time, source, pairs in [(0, "a", 2), (0, "a", 6), (0, "b", 4), (1, "a", 4), (2, "b", 5)]:
        sums = {"pairs": pairs, "missed": 0, "champion_loss": 1.0, "challenger_loss": 1.0}
        about = {"model": "m", "version": 2, "champion": 1, "source": source}
        contest.apply(PairedLoss(time=to_datetime(time), **about, **sums))
    assert [step.pairs for step in contest.steps()] == [10, 5]
