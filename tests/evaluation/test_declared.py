"""What `forecast`, `backtest`, `train` and `pipe` make of a table of events."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from typer.testing import CliRunner

import foreband
from foreband.cli.main import app
from foreband.evaluation.parallel import shards
from foreband.schemas.errors import DataError
from tests.commands import run
from tests.evaluation.fleets import LINEAR, assert_same
from tests.frames import heated_load

HOURS = 720
QUICK = {"model": "fallback", "horizon": 6, "coverages": [0.9]}
QUANTILES = ["q0.05", "q0.5", "q0.95"]


def at(hour):
    return pd.Timestamp("2024-01-01", tz="UTC") + pd.Timedelta(hours=hour)


def event(series, kind, start=None, end=None, **fields):
    times = {"from": start, "to": end, "available_at": fields.pop("known", None)}
    given = {name: at(hour) for name, hour in times.items() if hour is not None}
    return {"series": series, "kind": kind} | given | fields


def feeders(names="abc"):
    """Daily waves with little noise, whose means are 100, 200 and so on."""
    frames = {name: heated_load(HOURS, seed) for seed, name in enumerate(names)}
    clean = {name: each["load"] + 2 * each["temperature"] for name, each in frames.items()}
    return pd.DataFrame(clean) * np.arange(1, len(names) + 1)


def changed(frame, name, start, end, values):
    frame = frame.copy()
    frame.loc[frame.index[start:end], name] = values
    return frame


def renamed(frame, old, new, hour):
    frame = changed(frame.assign(**{new: frame[old]}), new, 0, hour, np.nan)
    return changed(frame, old, hour, None, np.nan)


def medians(result):
    return result.forecasts.pivot(index="target_time", columns="series", values="q0.5")


def invoke(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return done.stdout + done.stderr


def saved(folder, frame, events):
    frame.to_csv(folder / "load.csv")
    pd.DataFrame(events).to_csv(folder / "events.csv", index=False)
    return folder / "load.csv", "--events", folder / "events.csv"


def test_a_forecast_allows_for_periods_and_says_why(tmp_path):
    note = "=cable </script><img src=x>"
    events = [
        event("a", "transfer", 722, 724, other="b", known=900),
        event("c", "curtailment", 720, value=250, note=note),
    ]
    files = {"out": tmp_path / "out.csv", "report": tmp_path / "page.html"}
    result = foreband.forecast(feeders(), events=events, **QUICK, **files)
    ours, plain = medians(result), medians(foreband.forecast(feeders(), **QUICK))
    assert (ours["b"].iloc[2:4] == 0).all() and (ours["c"] == 250).all()
    assert ours["a"].iloc[2] == pytest.approx(plain["a"].iloc[2] + plain["b"].iloc[2], rel=0.03)
    assert ours["a"].iloc[4] == plain["a"].iloc[4]
    assert any("limit of 250 on 'c'" in each and note in each for each in result.notes)
    said = pd.read_csv(files["out"]).query("series == 'b'")["events"]
    assert said.notna().tolist() == [False, False, True, True, False, False]
    page = files["report"].read_text()
    assert "<img src=x>" not in page and "limit of 250: =cable &lt;" in page.replace("\\u0026", "&")


@pytest.mark.parametrize("more", [{}, {"gate": ["10:00"], "horizon": 60}, {"cumulative": True}])
def test_a_forecast_follows_series_that_end_and_begin(more):
    frame = feeders("abcd").cumsum() if "cumulative" in more else feeders("abcd")
    events = [
        event("a", "retire"),
        event("b", "rename", other="b2"),
        event("b", "exclude", 300, 310),
        event("c", "rename", other="c2"),
        event("new", "like", other="d", value=0.5),
    ]
    result = foreband.forecast(renamed(frame, "c", "c2", 715), events=events, **QUICK | more)
    ours, plain = medians(result), medians(foreband.forecast(frame, **QUICK | more))
    assert list(ours) == ["b2", "c2", "d", "new"]
    np.testing.assert_allclose(ours, plain[[*"bcdd"]] * [1, 1, 1, 0.5], rtol=0.03)
    notes = " ".join(result.notes)
    assert "retired: 'a'" in notes and "'b' to 'b2'" in notes and "'new' from 'd'" in notes
    assert "Ends early" not in notes and "want of" not in notes and "Rows after" not in notes


def test_an_old_names_outage_ends_with_it_and_a_later_retirement_waits():
    frame = changed(feeders("ab"), "a", 700, None, 0)
    events = [event("a", "outage", 700), event("a", "rename", 722, other="a2")]
    ours = medians(foreband.forecast(frame, events=[*events, event("b", "retire", 800)], **QUICK))
    assert list(ours) == ["a2", "b"] and (ours["a2"] > 90).tolist() == [False] * 2 + [True] * 4
    with pytest.raises(DataError, match="every series is retired"):
        foreband.forecast(frame, target="a", events=[event("a", "retire", 600)], **QUICK)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (event("Feeder1", "retire"), "no series 'Feeder1'; did you mean 'feeder-1'"),
        (event("a", "transfer", 5, other="x"), "no series 'x'"),
        (event("a", "transfer", 5, other="b"), "'a' carries 'b'.*--target"),
        (event("a", "rename", 5, other="feeder-1"), "clashes with the readings of 'feeder-1'"),
        (event("a", "reset"), "needs its time"),
    ],
)
def test_a_wrong_event_stops_the_training(wrong, cause, tmp_path):
    files = saved(tmp_path, feeders(["a", "b", "feeder-1"]), [event("b", "outage", 1, 2), wrong])
    flags = "--target", "a", "--target", "feeder-1", "--repository", tmp_path / "models"
    with pytest.raises(DataError, match=f"events.csv, line 3: .*{cause}"):
        invoke("train", *files, *flags)
    assert not (tmp_path / "models").exists()


def test_each_group_takes_its_own_events_in_its_own_zone(tmp_path):
    (config := tmp_path / "groups.toml").write_text(
        '[groups.east]\nseries = ["b"]\ntimezone = "Etc/GMT-2"\n'
    )
    events = [{"series": name, "kind": "outage", "from": "2024-01-31 03:00"} for name in "ab"]
    files, out = saved(tmp_path, feeders("ab"), events), tmp_path / "out.csv"
    invoke("forecast", *files, "--config", config, "--model", "fallback", "--out", out)
    zero = pd.read_csv(out).query("`q0.5` == 0").groupby("series")["horizon"].min()
    assert zero.to_dict() == {"a": 4, "b": 2}
    with pytest.raises(DataError, match=r"events\.csv"):
        invoke("backtest", *files, "--out", files[-1])


def test_a_series_whose_first_readings_are_all_excluded_spoils_no_other():
    result = foreband.forecast(feeders("ab"), events=[event("a", "exclude")], **QUICK)
    assert "b" in result.messages and result.forecasts[QUANTILES].notna().all(axis=None)
    assert "'a'" in " ".join(result.notes)
    tested = foreband.backtest(feeders("ab"), events=[event("a", "exclude", None, 600)], **QUICK)
    assert tested.forecasts.dropna(subset="actual")[QUANTILES].notna().all(axis=None)


def garbled(frame, seed, *periods):
    for start, end in periods:
        frame = changed(
            frame, "a", start, end, np.random.default_rng(seed).normal(100, 40, end - start)
        )
    return frame


@pytest.mark.parametrize("kind", ["exclude", "outage"])
def test_no_example_depends_on_a_declared_period(kind):
    frames = [garbled(feeders("ab"), seed, (400, 450)) for seed in (0, 1)]
    events = [event("a", kind, 400, 450)]
    one, other = (foreband.training_examples(each, events=events, horizon=6) for each in frames)
    np.testing.assert_equal((one.inputs, one.outcomes), (other.inputs, other.outcomes))
    one, other = (foreband.training_examples(each, horizon=6) for each in frames)
    assert not np.array_equal(one.outcomes, other.outcomes, equal_nan=True)


@pytest.mark.parametrize("tied", [False, True])
def test_nothing_in_a_backtest_depends_on_excluded_readings(tied, tmp_path):
    (tree := tmp_path / "tree.csv").write_text("parent,child\nall,a\nall,b\n")
    periods = (400, 450), (600, 640)
    options = QUICK | {"events": [event("a", "exclude", *each) for each in periods]}
    options |= {"hierarchy": tree} if tied else {}
    frame = feeders("ab").assign(all=lambda own: own["a"] + own["b"])
    one, other = (foreband.backtest(garbled(frame, seed, *periods), **options) for seed in (0, 1))
    assert_same(one, other)
    own = one.forecasts.query("series == 'a' and target_time < @at(720)")
    assert (own["actual"].isna() == own["target_time"].between(at(600), at(639))).all()
    assert one.scores.loc["yesterday", "MAE"] < 3


@pytest.mark.slow
def test_training_and_retraining_know_only_what_was_declared_by_then(tmp_path):
    (recipe := tmp_path / "line.toml").write_text(LINEAR)
    periods, out = [(300, 340), (560, 580)], tmp_path / "out.parquet"
    flags = "--model", recipe, "--horizon", 6, "--every", "3d", "--test-from", at(500), "--out", out

    def forecasts(seed, events):
        files = saved(tmp_path, garbled(feeders("ab"), seed, *periods), events)
        assert "version 2" in invoke("backtest", *files, *flags)
        return pd.read_parquet(out)

    events = [event("a", "exclude", *each) for each in periods]
    first = forecasts(0, events)
    pd.testing.assert_frame_equal(first, forecasts(1, events))
    pd.testing.assert_frame_equal(
        first, forecasts(0, [*events, event("b", "exclude", 200, 260, known=800)])
    )


@pytest.mark.slow
def test_a_trained_model_does_not_depend_on_excluded_readings(tmp_path):
    options = {"model": Ridge(), "horizon": 3, "events": [event("a", "exclude", 400, 450)]}
    one, other = (
        foreband.train(garbled(feeders("ab"), seed, (400, 450)), repository=tmp_path, **options)
        for seed in (0, 1)
    )
    assert one.manifest.validation == other.manifest.validation
    assert (one.path / "model.onnx").read_bytes() == (other.path / "model.onnx").read_bytes()


@pytest.mark.parametrize("more", [{}, {"gate": ["10:00"], "horizon": 48}, {"cumulative": True}])
def test_a_backtest_knows_no_event_before_it_was_available(more):
    frame = changed(feeders("ab"), "a", 650, 670, 0)
    frame = frame.cumsum().shift(fill_value=0) if "cumulative" in more else frame
    known = 634 if "gate" in more else 647
    events = [event("a", "outage", 650, 670, known=known), event("b", "reset", 600, known=700)]
    told, untold = (foreband.backtest(frame, events=e, **QUICK | more) for e in (events, None))
    ours, theirs = told.forecasts, untold.forecasts
    issued = ours["gate"] if "gate" in more else ours["issued_at"] + pd.Timedelta(hours=1)
    count = (issued < at(known)).sum()
    pd.testing.assert_frame_equal(ours[:count], theirs[:count])
    origins = count // (24 if "gate" in more else 6)
    np.testing.assert_equal(told.naive["yesterday"][:origins], untold.naive["yesterday"][:origins])
    within = ours[count:].query("series == 'a' and @at(650) <= target_time < @at(670)")
    assert len(within) and (within[QUANTILES] == 0).all(axis=None)


def test_the_naive_forecasts_know_what_the_model_knows():
    clean = feeders()
    frame = changed(clean, "a", 600, 650, (clean["a"] + clean["b"])[600:650])
    frame = renamed(changed(frame, "b", 600, 650, 0), "c", "c2", 620)
    events = [event("a", "transfer", 600, 650, other="b"), event("c", "rename", other="c2")]
    told, untold = (foreband.backtest(frame, events=each, **QUICK) for each in (events, None))
    usual = foreband.backtest(clean, **QUICK).scores["MAE"]
    for name in ("fallback", "yesterday", "last week"):
        assert told.scores.loc[name, "MAE"] < 1.25 * usual[name] < untold.scores.loc[name, "MAE"]
    assert "Declared events: 2" in told.summary


@pytest.mark.parametrize("more", [{}, {"gate": ["10:00"], "horizon": 48}])
def test_shards_keep_linked_series_together(more, monkeypatch, tmp_path):
    frame = renamed(feeders("abcdefg"), "b", "z", 620)
    events = [
        event("a", "transfer", 600, 650, other="d"),
        event("b", "rename", other="z"),
        event("c", "retire", 300),
        event("e", "reset", 580),
        event("f", "rename", 660, other="unread"),
        event("g", "retire", 640),
    ]
    whole = foreband.backtest(frame, events=events, report=tmp_path / "r.html", **QUICK | more)
    monkeypatch.setattr(shards, "SHARD_SIZE", 1)
    assert_same(foreband.backtest(frame, events=events, **QUICK | more), whole, rtol=1e-9)
    assert set(whole.series.index) == set("abdefgz")
    assert whole.forecasts.query("series == 'g'")["issued_at"].max() < at(640)
    assert whole.series.loc["z", "MAE"] < 3
    assert "rename from b" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_pipe_takes_a_table_of_events(tmp_path):
    events = [event("a", "outage", 3, 4, note="joint"), event("typo", "exclude")]
    *_, file = saved(tmp_path, feeders("a"), events)
    readings = [{"series": "a", "time": at(hour).isoformat(), "value": 5} for hour in range(3)]
    lines = "\n".join(map(json.dumps, readings))
    done = run("pipe", "--events", file, "--horizon", 2, stdin=lines)
    last = json.loads(done.stdout.splitlines()[-1])
    assert (last["median"], last["events"][0]["note"]) == ([0, 5], "joint")
    assert done.stderr.count("never met") == 1 and "'typo'" in done.stderr
