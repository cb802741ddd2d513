"""Each kind of member, in `backtest`, `forecast` and `pipe`."""

import json
import sys
from importlib import invalidate_caches

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.inference import Repository
from foreband.schemas import members as naming
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import Settings
from foreband.stream.models import unversioned
from foreband.stream.pipe import Pipe
from tests import regimes
from tests.commands import run
from tests.members import samples
from tests.stream.piping import Run, line

FRAME, HORIZON = samples.table(), 4
OPTIONS = {"target": "load", "horizon": HORIZON}
PHYSICAL = "tests.members.samples:Physical"


def backtest(frame=FRAME, **options):
    return foreband.backtest(frame, **OPTIONS | {"model": "fallback"} | options)


def loss(result):
    return result.scores["loss"].iloc[0]


@pytest.fixture(scope="module")
def fallback():
    return backtest()


def piped(frame, **settings):
    ahead = [
        json.dumps(
            {"time": time.isoformat(), "covariates": {"sun": sun, "vendor": vendor}}
        ).encode()
        for time, _, sun, vendor in frame.itertuples()
    ]
    sent = [line(time.isoformat(), value, "load") for time, value in frame["load"].dropna().items()]
    return Run(ahead + sent, horizon=HORIZON, **settings)


@pytest.mark.parametrize(
    ("member", "known"),
    [("column:vendor", ()), (PHYSICAL, ("sun",)), ("column:vendor", ("vendor",))],
)
def test_a_member_helps_and_gives_the_same_in_backtest_forecast_and_pipe(member, known, fallback):
    frame, settings = samples.table(future=HORIZON), {"members": (member,), "known": known}
    tested, streamed = backtest(frame, **settings), piped(frame, **settings)
    assert loss(tested) < 0.4 * loss(fallback)
    assert tested.scores["PICP"].iloc[0] == pytest.approx(0.9, abs=0.04)
    medians = tested.forecasts.groupby("issued_at")["q0.5"].agg(list)[: frame.index[-HORIZON - 1]]
    assert len(medians) > 300 and medians.tolist() == streamed.median[-len(medians) :].tolist()
    (latest,) = foreband.forecast(frame, model="fallback", **OPTIONS, **settings).messages.values()
    last = streamed.forecasts[-1]
    assert (latest.median, latest.weights) == (last["median"], last["weights"])
    assert (last["status"], last["model"], last["model_version"]) == ("ok", member, 0)


def test_any_of_them_can_be_the_model(fallback):
    models = ["column:vendor", samples.Physical(), PHYSICAL, samples.Yesterday, "fallback"]
    scores = backtest(model=models, known="sun").scores["loss"]
    assert list(scores.index[:5]) == [
        "column:vendor",
        "Physical",
        PHYSICAL,
        "Yesterday",
        "fallback",
    ]
    assert scores["Physical"] == scores[PHYSICAL] < min(0.4 * loss(fallback), scores["fallback"])
    assert scores["Yesterday"] < 1.02 * scores["fallback"]
    frame = samples.table(future=HORIZON)
    for model in (samples.Physical(), PHYSICAL, "column:vendor"):
        found = foreband.forecast(frame, model=model, known="sun", **OPTIONS).forecasts["q0.5"]
        np.testing.assert_allclose(found, frame["vendor"][-HORIZON:], atol=2)
    assert piped(FRAME, model="column:vendor").forecasts[-10]["model"] == "column:vendor"


def test_a_column_is_not_taken_for_a_series(tmp_path):
    FRAME[["load", "vendor"]].to_csv(file := tmp_path / "load.csv")
    (model := tmp_path / "own.py").write_text("from tests.members.samples import Yesterday\n")
    flags = "--horizon", 4, "--model", "column:vendor", "--member", f"{model}:Yesterday"
    printed = run("backtest", file, *flags, "--out", out := tmp_path / "out.csv").stdout
    assert "own.py:Yesterday" in printed and set(pd.read_csv(out)["series"]) == {"load"}
    assert "'nothing'" in run("backtest", file, "--member", "column:nothing", fails=True).stderr


def test_an_installed_package_can_offer_a_model(tmp_path, monkeypatch):
    (about := tmp_path / "acme-1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(f"[foreband.models]\nacme = {PHYSICAL}\n")
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    invalidate_caches()
    naming.installed.cache_clear()
    try:
        last = piped(FRAME[:400], model="acme", known=("sun",)).forecasts[-10]
    finally:
        naming.installed.cache_clear()
    assert last["weights"]["acme"] > 0.9


@pytest.mark.parametrize(
    ("member", "cause"),
    [
        (samples.Raises, "ValueError: no licence"),
        (samples.Exits, "SystemExit"),
        (samples.Misshapen, "shape [168]"),
        (samples.Wordy, "a str, not numbers"),
        (samples.Hangs, "had not finished"),
        (samples.Abstains, None),
    ],
)
def test_a_member_that_fails_costs_nothing_and_is_named(member, cause, caplog, monkeypatch):
    monkeypatch.setattr(unversioned, "_PATIENCE_SECONDS", 0.2 if member is samples.Hangs else 20)
    frame, model = samples.table(500, HORIZON), member()
    found, expected = (
        foreband.forecast(frame, model="column:vendor", members=members, **OPTIONS)
        for members in ([model], [])
    )
    pd.testing.assert_frame_equal(found.forecasts, expected.forecasts)
    assert found.messages["load"].absent == [member.__name__]
    logged = [each for each in caplog.messages if f"member {member.__name__}:" in each]
    assert [cause in each for each in logged] == [True] * bool(cause)
    if member is samples.Hangs:
        assert model.calls == 1
        model.released.set()


def test_a_context_holds_the_past_and_the_known_future_and_no_more():
    shown, frame = [], FRAME[:300].copy()
    frame.iloc[-3, 0] = np.nan

    class Spy:
        def forecast(self, context):
            shown.append(context)

    options = {"known": "sun", "past": "vendor", "timezone": "Asia/Tokyo"}
    backtest(frame, members=[Spy()], **options)
    context = next(each for each in shown if each.target_times[0] == frame.index[-1])
    np.testing.assert_allclose(context.history[:-2], frame["load"][-169:-3], atol=1e-4)
    assert (
        context.observed.tolist() == [True] * 166 + [False, True]
        and np.isfinite(context.history).all()
    )
    np.testing.assert_allclose(context.covariates["sun"][:169], frame["sun"][-169:], atol=1e-6)
    assert (
        np.isnan(context.covariates["vendor"][168:]).all() and context.covariates["vendor"][167] > 0
    )
    assert (context.series, context.horizon, str(context.times.tz)) == (
        "load",
        HORIZON,
        "Asia/Tokyo",
    )


def test_a_schedule_takes_in_a_forecast_that_came_after_the_last_reading():
    frame = samples.table(24 * 40 + 8, future=40)
    early, late = frame[: 24 * 41], frame[24 * 41 :]
    settings = {"horizon": 40, "gate": ("10:00",), "members": ("column:vendor",)}
    gate = frame.index[24 * 40 + 10]
    now = int(gate.timestamp() * 1000)

    def records(part, **more):
        return [
            json.dumps({"time": time.isoformat(), "covariates": {"vendor": value}, **more}).encode()
            for time, value in part["vendor"].items()
        ]

    sent = [line(time.isoformat(), value) for time, value in frame["load"].dropna().items()]
    (pipe := Pipe(Settings(**settings))).feed(records(early) + sent, now - 3_600_000)
    pipe.feed(records(late, available_at=(gate - pd.Timedelta("10min")).isoformat()), now - 1)
    (schedule,) = map(json.loads, pipe.tick(now).messages)
    assert np.abs(schedule["median"] - late["vendor"].to_numpy()).mean() < 0.8
    assert schedule["weights"]["column:vendor"] > 0.8


@pytest.fixture
def repository(tmp_path):
    """Two versions of a model that reads a covariate. The second has learnt more."""
    settings = ForecastSettings(horizon=HORIZON, known=("sun",))
    for period, data_to in ((1, "2024-01-20T00:00:00Z"), (24, "2024-02-25T00:00:00Z")):
        manifest = regimes.manifest(settings, known=("sun",), data_to=data_to)
        Repository(tmp_path).publish("repeats", regimes.repeating(manifest, period), manifest)
    return tmp_path


def test_a_stored_version_is_tested_only_after_its_training_data(repository):
    options = {"target": "load", "repository": repository, "give_way": False}
    result = foreband.backtest(FRAME, model=["repeats@1", "repeats"], **options)
    assert result.settings.known == ("sun",) and result.settings.horizon == HORIZON
    assert result.forecasts["issued_at"].min() == pd.Timestamp("2024-02-25T01:00Z")
    assert result.scores["loss"]["repeats@1"] != result.scores["loss"]["repeats"]
    assert Repository(repository).versions("repeats") == [1, 2]
    with pytest.raises(DataError, match="trained on readings up to 2024-02-25"):
        foreband.backtest(FRAME, model="repeats@2", test_from="2024-02-01", **options)
    with pytest.raises(SettingsError, match="--repository"):
        backtest(model="repeats@1")


def test_a_stored_member_gets_its_own_covariates(repository):
    settings = {"known": ("vendor", "sun"), "members": ("repeats", "repeats@1")}
    last = piped(FRAME[:300], repository=repository, **settings).forecasts[86]
    assert last["weights"].keys() == {"fallback", "repeats", "repeats@1"}
    assert (last["model"], last["model_version"]) == ("repeats", 2)
    both = backtest(model="repeats@1", members="repeats", repository=repository)
    assert set(both.weights.reset_index()["member"]) == {"fallback", "repeats", "repeats@1"}


@pytest.mark.parametrize(
    ("member", "cause"),
    [
        ("a b", "is no member"),
        ("column:", "is no member"),
        ("column:" + "x" * 200, "over 110 bytes"),
        ("nowhere.at_all:Model", "No module named 'nowhere'"),
        ("missing.py:Model", "FileNotFoundError"),
        ("tests.members.samples:Absent", "no attribute 'Absent'"),
        ("collections:OrderedDict", "no method forecast"),
        ("nonesuch", "no recipe 'nonesuch'"),
        (object(), "is no model"),
    ],
)
def test_a_wrong_member_is_refused_with_the_cause(member, cause):
    with pytest.raises(SettingsError, match=cause):
        backtest(FRAME[:300], members=[member])
