import numpy as np
import pytest

from benchmarks import gate as simulation
from foreband.schemas import model_events as events
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.encoding.alerts import alert
from foreband.stream.models.registry import ModelStatus
from foreband.training.retraining import sequential
from foreband.training.retraining.gate import judge
from foreband.training.retraining.trigger import Backfill, Trigger

SETTINGS = ForecastSettings(horizon=24)


def contest(differences, pairs=24, missed=0, earlier=(), **retraining):
    """The gate's last word on a challenger with these differences in loss."""
    status = ModelStatus("m", champion=1, challenger=2, has_run={1, 2})
    about = {"model": "m", "version": 2, "champion": 1, "source": "", "missed": missed}
    for hour, difference in enumerate(differences):
        losses = {"champion_loss": 9.0 * pairs, "challenger_loss": (9 + difference) * pairs}
        time = to_datetime(hour * HOUR)
        status.apply(events.PairedLoss(time=time, pairs=pairs, **about, **losses))
    for look, steps in enumerate(earlier, 1):
        losses = {"champion_loss": 9, "challenger_loss": 9}
        figures = events.Figures(look=look, steps=steps, time=time, p_value=0.3, **losses)
        assert status.apply(events.Undecided(model="m", version=2, champion=1, figures=figures))
    while verdict := judge(status, RetrainingSettings(**retraining), SETTINGS):
        assert status.apply(verdict)
    return status.verdicts.get(2)


def overlapping(seed):
    """Noise of deviation 1, of which each shock lasts for a whole horizon."""
    shocks = np.random.default_rng(seed).normal(size=577 + 23)
    return np.convolve(shocks, np.ones(24), "valid") / 24**0.5


def test_the_gate_decides_as_its_simulation_does():
    runs = np.array([overlapping(seed) - seed % 3 / 2 for seed in range(30)])
    verdicts = [contest(run) for run in runs]
    assert {type(verdict) for verdict in verdicts} == {events.Promoted, events.Rejected}
    promoted, steps = simulation.contests(runs, 24)
    assert [isinstance(each, events.Promoted) for each in verdicts] == promoted.tolist()
    assert [each.figures.steps for each in verdicts] == steps.tolist()


@pytest.mark.parametrize("significance", [0.01, 0.05, 0.15, 0.5])
def test_all_looks_together_spend_the_significance(significance):
    least = simulation.least_p_values(runs := 10_000, seed=1000, size=12)
    error = (significance * (1 - significance) / runs) ** 0.5
    spent = np.mean(least < sequential.efficacy(significance))
    assert spent == pytest.approx(significance, abs=3 * error)


@pytest.mark.parametrize(
    ("gain", "least", "most", "days"),
    [(-0.5, 0, 0.005, 6), (0, 0, 0.055, 9), (1, 0.95, 1, 11), (3, 1, 1, 4)],
)
def test_the_share_of_challengers_that_are_promoted_and_how_soon(gain, least, most, days):
    runs = np.array([overlapping(seed) for seed in range(5000)])
    promoted, steps = simulation.contests(runs - gain, 24)
    assert least <= promoted.mean() <= most
    assert steps.mean() < days * 24


def test_there_is_no_look_between_the_fixed_ones():
    assert contest(overlapping(0)[:72] - 5) is None
    assert contest(overlapping(0)[:90] - 5).figures.steps == 72
    assert contest(overlapping(0) - 5, shadow_steps=100).figures.steps == 100


def test_a_challenger_that_is_a_little_behind_while_its_corrections_are_new_may_catch_up():
    noise = overlapping(0) - overlapping(0)[:72].mean()
    handicapped = noise + np.where(np.arange(len(noise)) < 72, 0.3, -1.5)
    assert contest(handicapped[:73]).figures.p_value > 0.6
    assert isinstance(contest(handicapped), events.Promoted)


@pytest.mark.parametrize(("earlier", "steps"), [([96], 120), ([96, 192], 216), ([600], 576)])
def test_a_contest_goes_on_from_looks_taken_on_another_schedule(earlier, steps):
    verdict = contest(overlapping(0) - 5, earlier=earlier)
    assert isinstance(verdict, events.Promoted)
    assert (verdict.figures.look, verdict.figures.steps) == (len(earlier) + 1, steps)


def test_a_contest_begins_again_under_another_champion():
    status = ModelStatus("m", champion=2, challenger=3, looks_taken=2, steps_judged=96)
    status.apply(events.Promoted(model="m", version=1, champion=2, by="rollback", reason=""))
    assert (status.challenger, status.looks_taken, status.steps_judged) == (3, 0, 0)


@pytest.mark.parametrize(
    ("differences", "pairs", "missed"),
    [(np.zeros(97), 24, 0), (overlapping(0) - 5, 4, 20), (np.zeros(97), 0, 24)],
)
def test_a_copy_or_one_that_seldom_answers_is_rejected(differences, pairs, missed):
    assert isinstance(contest(differences, pairs, missed), events.Rejected)


class Fleet:
    def __init__(self, **retraining):
        self.status = ModelStatus("m", champion=1, has_run={1})
        self.trigger, self.versions = Trigger(RetrainingSettings(**retraining)), [1]

    def day(self, day, drifting=(), blamed=1):
        """The cause of the job that starts on this day, if one does."""
        time = day * DAY
        for name in drifting:
            self.trigger.note(alert("default", name, time, "drift", model_version=blamed))
        self.status.apply(events.Fleet(model="m", partition=0, series=15, time=to_datetime(time)))
        job = self.trigger.job(self.status, SETTINGS, self.versions, learnt_until=1)
        return job and self.status.apply(job) and job.cause

    def finish(self, verdict, **fields):
        self.versions.append(version := len(self.versions) + 1)
        about = {"model": "m", "version": version}
        assert self.status.apply(events.JobEnded(job=len(self.status.jobs), **about))
        assert self.status.apply(events.Shadowed(**about))
        assert self.status.apply(verdict(champion=1, reason="", **about, **fields))


def test_stray_or_repeated_alerts_start_no_job_and_a_share_starts_one():
    fleet = Fleet()
    assert not any([fleet.day(1, "aaa"), fleet.day(10, "b"), fleet.day(20, "c")])
    assert fleet.day(21, "d") == "drift"
    assert not fleet.day(22, "efg")
    fleet.finish(events.Promoted, by="gate")
    assert not fleet.day(30), "those alerts were about the champion before"
    assert fleet.day(31, "abc", blamed=2) == "drift"


def test_a_lost_contest_is_tried_again_after_a_pause_but_not_for_ever():
    fleet, causes = Fleet(), {}
    for day in range(1, 30):
        if cause := fleet.day(day, "abc" if day == 1 else ""):
            causes[day] = cause
            fleet.finish(events.Rejected, kind="not_better")
    assert causes == {1: "drift", 4: "retry", 7: "retry"}


def test_the_schedule_runs_in_event_time():
    fleet = Fleet(every="30d")
    assert [fleet.day(29), fleet.day(31)] == [None, "schedule"]
    fleet.finish(events.Rejected, kind="not_better")
    assert [fleet.day(60), fleet.day(61)] == [None, "schedule"]


class NewService:
    """It has no version, and its readings begin on day 0."""

    def __init__(self, from_file=False, **retraining):
        self.status, self.versions = ModelStatus("m"), []
        self.retraining, self.from_file = RetrainingSettings(**retraining), from_file

    def jobs(self, days, fails=False, reports_steps=True):
        """The days on which one starts. Every day has a retrainer that has just started."""
        status, started = self.status, []
        for day in days:
            time, steps = to_datetime(day * DAY), day * 24 if reports_steps else None
            status.apply(
                events.Fleet(model="m", partition=0, series=1, time=time, history_steps=steps)
            )
            trigger = Trigger(self.retraining, from_file=self.from_file)
            if job := trigger.job(status, SETTINGS, self.versions, None):
                assert job.cause == "schedule" and status.apply(job)
                started.append(day)
                end = {"error": "too little"} if fails else {"version": len(self.versions) + 1}
                assert status.apply(events.JobEnded(model="m", job=job.job, **end))
                if not fails:
                    self.publish()
        return started

    def publish(self):
        """The first version is adopted, and the others lose."""
        self.versions.append(version := len(self.versions) + 1)
        about = {"model": "m", "version": version}
        if not self.status.apply(events.Adopted(**about)):
            self.status.apply(events.Shadowed(**about))
            self.status.apply(events.Rejected(champion=1, kind="not_better", reason="", **about))


@pytest.mark.parametrize(
    ("retraining", "days"),
    [
        ({}, [14, 28, 56, 112, 224, 448]),
        ({"history": "50d"}, [14, 28, 56]),
        ({"history": "10d"}, [10]),
        ({"every": "300d"}, [14, 28, 56, 112, 224, 448, 748]),
        ({"exclude": ["m"], "every": "7d"}, []),
        ({"exclude": ["another"], "history": "14d"}, [14]),
    ],
)
def test_a_first_version_is_trained_on_enough_history_and_again_as_that_doubles(retraining, days):
    assert NewService(**retraining).jobs(range(1000)) == days


def test_a_first_job_that_fails_is_tried_again_ever_more_seldom():
    service = NewService()
    assert service.jobs(range(100), fails=True) == [14, 17, 23, 35, 59, 83]
    assert service.jobs(range(100, 300)) == [107, 214]


def test_where_the_history_is_not_known_a_job_is_tried_at_once_and_not_as_it_doubles():
    assert NewService(from_file=True).jobs(range(1, 100)) == [1]
    assert NewService().jobs(range(1, 100), reports_steps=False) == [1]


@pytest.mark.parametrize("is_adopted", [True, False])
def test_a_version_from_elsewhere_calls_for_no_job(is_adopted):
    service = NewService()
    service.publish() if is_adopted else service.versions.append(1)
    assert service.jobs(range(100)) == []


def test_doubling_ends_once_a_version_from_elsewhere_serves():
    service = NewService()
    assert service.jobs(range(20)) == [14]
    service.publish()
    service.status.apply(events.Promoted(model="m", version=2, champion=1, by="promote", reason=""))
    assert service.jobs(range(20, 100)) == []


def test_drift_starts_no_job_for_an_excluded_model():
    assert not Fleet(exclude=["m"]).day(1, "abc")


def test_a_backfill_is_waited_for_and_a_live_feed_is_not():
    backfill, lengths = Backfill(), [400, 3000, 6000, 9000, 9001, 9002, 9003, 9004, 9005]
    over = [backfill.is_over(steps, second) for second, steps in enumerate(lengths)]
    assert over == [False] * 8 + [True]
