"""What the gate does with an update, with a person who must approve, and in a probation."""

import json

import msgspec
import numpy as np
import pytest
from pydantic import ValidationError

from benchmarks import gate as simulation
from foreband.inference import Repository
from foreband.schemas import model_events as events
from foreband.schemas.errors import ModelError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.models.admission import admit
from foreband.stream.models.formatting import describe, pending
from foreband.stream.models.manual import promotion, refusal, rollback
from foreband.stream.models.registry import ModelStatus
from foreband.training.retraining.gate import judge
from foreband.training.retraining.job import is_update
from foreband.training.retraining.service import _Retrainer
from foreband.training.retraining.trigger import Trigger
from tests import models

SETTINGS = ForecastSettings(horizon=24)
NEW_FIELDS = ("recommended_until", "probation", "probation_from", "update_of")


def noise(seed, size=0.02, hours=600):
    return 1 + size * np.random.default_rng(seed).normal(size=hours)


class Service:
    """Version 1 serves, and a job's version 2 is the challenger."""

    def __init__(self, update_of=None, **retraining):
        self.status, self.retraining = ModelStatus("m"), RetrainingSettings(**retraining)
        self.topic, self.hour, self.versions = [], 0, [1]
        self.write(events.Adopted(model="m", version=1))
        self.wait(400)
        job = {"time": to_datetime(self.hour * HOUR), "cause": "schedule", "reason": ""}
        self.write(events.JobStarted(model="m", job=1, after_version=1, **job))
        self.write(events.JobEnded(model="m", job=1, version=2, update_of=update_of))
        self.publish()

    def write(self, event):
        assert self.status.apply(event)
        self.topic.append(event)
        return event

    def publish(self):
        self.versions.append(len(self.versions) + 1)
        for event in admit(self.status, self.versions, lambda version: None):
            self.write(event)

    def wait(self, hours):
        """Let time pass, and return the gate's decision."""
        self.hour += hours
        about = {"partition": 0, "series": 1, "history_steps": self.hour}
        self.write(events.Fleet(model="m", time=to_datetime(self.hour * HOUR), **about))
        return (decision := judge(self.status, self.retraining, SETTINGS)) and self.write(decision)

    def run(self, ratios):
        """The last decision, as the loss in shadow is these multiples of the champion's."""
        pair, last = {"champion": self.status.champion, "version": self.status.shadow}, None
        for ratio in ratios:
            sums = {"pairs": 1, "missed": 0, "champion_loss": 1.0, "challenger_loss": float(ratio)}
            time = to_datetime(self.hour * HOUR)
            self.write(events.PairedLoss(model="m", time=time, source="", **pair, **sums))
            last = self.wait(1) or last
            if self.status.shadow != pair["version"] or self.status.recommendation:
                break
        return last

    def job(self, can_refit=True):
        return Trigger(self.retraining).job(self.status, SETTINGS, self.versions, 0, can_refit)


def test_an_update_is_promoted_at_once_where_another_version_is_not():
    ratios = noise(0, 0.2)[:73]
    ratios += 0.995 - ratios[:72].mean()
    assert isinstance(Service().run(ratios), events.Undecided)
    assert Service(update_of=1).run(ratios).by == "gate"


@pytest.mark.parametrize(("ratio", "size"), [(1.1, 0.5), (1.005, 0.001)])
def test_an_update_that_is_much_or_surely_worse_is_rejected_at_the_second_look(ratio, size):
    decision = Service(update_of=1).run(ratio * noise(0, size))
    assert (type(decision), decision.figures.look) == (events.Rejected, 2)


def test_an_update_of_a_champion_that_has_gone_must_pass_the_strict_test():
    service = Service(update_of=1)
    service.write(events.Promoted(model="m", version=2, champion=1, by="promote", reason=""))
    service.publish()
    service.status.updates[3] = 2
    service.write(rollback(service.status, service.versions))
    assert isinstance(service.run(noise(0, 0.2)[:73] - 0.02), events.Undecided)


def test_updates_and_probations_are_decided_as_in_their_simulation():
    runs = np.array([noise(seed, 0.5) - 0.04 * (seed % 4) for seed in range(12)])
    ones = np.ones_like(runs)
    promoted = [isinstance(Service(update_of=1).run(run + 0.1), events.Promoted) for run in runs]
    assert promoted == simulation.updates(ones, runs + 0.1, 24).tolist()
    ends = [on_probation().run(run) for run in runs]
    rolled_back, steps = simulation.probations(runs, ones, 24)
    assert [isinstance(each, events.Promoted) for each in ends] == rolled_back.tolist()
    assert [each.figures.steps for each in ends] == steps.tolist()
    assert set(promoted) == set(rolled_back) == {False, True}


def recommended():
    service = Service(approval=True)
    assert service.run(0.5 * noise(0)).recommended_until == to_datetime((473 + 168) * HOUR)
    assert (service.status.champion, service.status.challenger) == (1, 2)
    return service


def test_a_recommendation_waits_for_a_person():
    service = recommended()
    assert "version 2 awaits approval until 1970-01-27T17:00Z" in pending(service.status)[0]
    assert not service.wait(167) and not service.job()
    service.write(promotion(service.status, [1, 2], None, service.retraining))
    assert pending(service.status) == ["version 2 is on probation against version 1"]


def test_a_recommendation_that_nobody_approves_lapses_and_jobs_go_on():
    service = recommended()
    assert describe(service.wait(168)) == "version 2 was rejected: nobody approved it in time"
    assert service.job() and not pending(service.status)


def test_a_person_may_decline_the_challenger_and_no_other():
    service = recommended()
    with pytest.raises(ModelError, match="is version 2, not 1"):
        refusal(service.status, 1)
    service.write(refusal(service.status, None))
    assert (service.status.role(2), service.status.recommendation) == ("rejected", None)
    with pytest.raises(ModelError, match="no challenger"):
        refusal(service.status, None)


def on_probation(**retraining):
    service = Service(**retraining)
    service.run(0.5 * noise(0))
    assert service.status.champion == 2
    return service


def test_a_champion_that_is_clearly_worse_is_rolled_back_for_good():
    service = on_probation()
    decision, status = service.run(0.8 * noise(1)), service.status
    assert "rolled back from version 2, whose loss was 1 against version 1's" in describe(decision)
    assert (status.champion, status.shadow, status.role(2)) == (1, None, "retired")
    assert not status.apply(decision) and not admit(status, [1, 2], lambda version: None)


def test_a_champion_that_is_only_a_little_worse_stays():
    service = on_probation()
    assert "the probation of version 2 ended" in describe(service.run(0.98 * noise(1)))
    status = service.status
    assert (status.champion, status.shadow, status.role(1)) == (2, None, "previous")


def test_the_previous_champion_is_no_challenger_to_promote_or_decline():
    service = on_probation()
    with pytest.raises(ModelError, match="no challenger"):
        promotion(service.status, [1, 2], None, service.retraining)
    with pytest.raises(ModelError, match="no challenger"):
        refusal(service.status, None)


def test_a_job_waits_for_a_probation_s_first_looks_and_its_version_ends_it():
    service, ratios = on_probation(every="1d"), 1 / 1.05 + 0.1 * (-1) ** np.arange(97)
    assert service.run(ratios[:96]).probation and not service.job()
    assert service.run(ratios[96:]).probation and service.job()
    service.publish()
    assert (service.status.probation, service.status.shadow) == (None, 3)
    assert service.status.role(1) == "previous"


def test_a_probation_that_no_worker_scores_holds_nothing_up_for_long():
    service = on_probation()
    assert not service.wait(191) and not service.job()
    assert "no worker ran version 1" in service.wait(1).reason and service.job()


def test_a_setting_turns_probations_off():
    service = on_probation(rollback=False)
    assert service.status.shadow is None
    # The person who promotes may have had other settings.
    service.write(promotion(service.status, [1, 2], 1, RetrainingSettings()))
    assert "is off" in service.wait(1).reason and service.status.shadow is None


def test_without_the_new_fields_the_events_give_the_same_roles_and_no_probation():
    service = recommended()
    service.write(promotion(service.status, [1, 2], None, service.retraining))
    service.run(noise(1))
    service.publish()
    service.write(promotion(service.status, [1, 2, 3], None, service.retraining))
    service.run(0.5 * noise(2))
    new, old = ModelStatus("m"), ModelStatus("m")
    for event in service.topic:
        fields = {k: v for k, v in msgspec.to_builtins(event).items() if k not in NEW_FIELDS}
        new.apply(event)
        old.apply(msgspec.json.decode(json.dumps(fields), type=events.ModelEvent))
        assert [*map(old.role, (1, 2, 3))] == [*map(new.role, (1, 2, 3))] and not old.probation
    assert [*map(old.role, (1, 2, 3))] == ["previous", "champion", "retired"]


@pytest.mark.parametrize(
    ("every", "can_refit", "hours"),
    [(None, True, 168), (None, False, None), ("never", True, None), ("10d", False, 240)],
)
def test_a_model_that_can_be_refitted_has_a_schedule_by_default(every, can_refit, hours):
    service = Service(every=every)
    service.write(refusal(service.status, None))
    due = (service.wait(1) or service.job(can_refit) for _ in range(300))
    assert next((hour for hour, job in enumerate(due, 1) if job), None) == hours


def test_the_default_schedule_waits_for_enough_history():
    status, trigger = ModelStatus("m", champion=1, has_run={1}), Trigger(RetrainingSettings())
    for steps in (335, 336):
        about = {"partition": 0, "series": 1, "history_steps": steps}
        status.apply(events.Fleet(model="m", time=to_datetime(9000 * HOUR), **about))
        assert bool(trigger.job(status, SETTINGS, [1], 0, can_refit=True)) == (steps == 336)


def test_a_wrong_schedule_is_refused():
    with pytest.raises(ValidationError, match="not a length of time"):
        RetrainingSettings(every="weekly")


def fitted(first, last, full=None, **changes):
    days = {"data_from": first, "data_to": last, "full_fit_to": full}
    times = {k: to_datetime(24 * HOUR * day).isoformat() for k, day in days.items() if day}
    return models.manifest(**times | changes)


@pytest.mark.parametrize(
    ("made", "expected"),
    [
        (fitted(1, 114, full=100), True),
        (fitted(1, 107, full=100), False),  # it has seen nothing new
        (fitted(1, 114, full=90), False),
        (fitted(1, 160), True),
        (fitted(61, 160), True),  # the setting `history` limits it
        (fitted(140, 160), False),
        (fitted(1, 120), False),
        (fitted(1, 160, recipe="mine"), False),
        (models.manifest(), False),
    ],
)
def test_what_counts_as_an_update(made, expected):
    assert is_update(made, fitted(1, 107, full=100)) == expected


def test_the_retrainer_says_of_which_champion_a_job_s_version_is_an_update(tmp_path):
    repository = Repository(tmp_path)
    for manifest in (fitted(1, 100), fitted(1, 107, full=100), fitted(1, 107)):
        repository.publish("default", models.graph(manifest), manifest)
    retrainer = _Retrainer(Settings(), repository, None)
    ended = (events.JobEnded(model="default", job=1, version=version) for version in (2, 3, 4))
    assert [retrainer._marked(each, 1).update_of for each in ended] == [1, None, None]
