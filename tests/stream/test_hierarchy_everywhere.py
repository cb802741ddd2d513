"""`pipe` and `backtest` reconcile alike, and refuse a faulty file by its line."""

import json

import pandas as pd
import pytest

import foreband
from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import StateFile
from tests.commands import run
from tests.stream.piping import NOW, lines, load

HOURS = 300
LEAVES = {name: load(HOURS, seed) for seed, name in enumerate("abc")}
TABLE = LEAVES | {"north": 1.05 * (LEAVES["a"] + LEAVES["b"])}
SENT = [
    each for step in zip(*(lines(v, n) for n, v in TABLE.items()), strict=True) for each in step
]


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "tree.csv").write_text("grid,north\ngrid,c\nnorth,a\nnorth,b\n")
    return path


def through_pipe(file, parts):
    found = []
    for sent in parts:
        pipe = Pipe(Settings(horizon=6, hierarchy=file))
        state = file.with_name(f"state-{len(parts)}")
        with StateFile(state, pipe.shard, pipe.reconciliation) as stored:
            found += pipe.feed(sent, NOW).reconciled + pipe.finish(NOW).reconciled
            stored.save()
    return found


def test_pipe_carries_on_from_its_state_file_and_agrees_with_a_backtest(file):
    whole = through_pipe(file, [SENT])
    assert through_pipe(file, [SENT[:600], SENT[600:]]) == whole and len(whole) == 5 * HOURS

    frame = pd.DataFrame(TABLE, pd.date_range("2024-01-01", periods=HOURS, freq="h"))
    said = {"horizon": 6, "test_from": "2024-01-11", "report": file.with_name("report.html")}
    result = foreband.backtest(frame, model="fallback", hierarchy=file, **said)
    tested = [json.loads(each) for each in whole[5 * 240 :]]
    assert result.forecasts["q0.5"].tolist() == [x for each in tested for x in each["median"]]
    assert result.forecasts["level"][::6].tolist() == [each["level"] for each in tested]
    assert result.levels["series"].tolist() == [1, 2, 2]


def test_schedules_are_reconciled_alike_by_pipe_backtest_and_forecast(file):
    pipe = Pipe(Settings(horizon=40, gate=["10:00"], hierarchy=file))
    found = map(json.loads, pipe.feed(SENT, NOW).reconciled + pipe.finish(NOW).reconciled)
    piped = [each for each in found if each.get("gate", "") > "2024-01-11"]
    frame = pd.DataFrame(TABLE, pd.date_range("2024-01-01", periods=HOURS, freq="h"))
    said = {"model": "fallback", "hierarchy": file, "horizon": 40, "gate": "10:00"}
    tested = foreband.backtest(frame, test_from="2024-01-11", **said).forecasts
    assert tested["q0.5"].tolist() == [x for each in piped for x in each["median"]]
    assert tested["horizon"][:24].tolist() == list(range(15, 39)) and len(piped) == 15
    last = foreband.forecast(frame[:-2], **said).forecasts
    for column in ("series", "gate", "target_time", "level", "q0.5"):
        assert last[column].tolist() == tested[column][-120:].tolist()


def test_a_name_that_no_series_has_is_refused_by_its_line(file):
    frame = pd.DataFrame(TABLE, pd.date_range("2024-01-01", periods=HOURS, freq="h"))
    with pytest.raises(SettingsError, match="line 4: 'b' has no children"):
        foreband.backtest(frame.drop(columns="b"), model="fallback", hierarchy=file)
    without = b"\n".join(each for each in SENT[:40] if b'"b"' not in each).decode()
    ended = run("pipe", "--hierarchy", file, stdin=without, fails=True)
    assert "line 4: 'b' has no children" in ended.stderr


def test_children_with_different_horizons_are_refused(file):
    with pytest.raises(SettingsError, match="must have the step, offset, horizon and coverages"):
        Pipe(Settings(hierarchy=file, groups={"short": {"series": ["b"], "horizon": 3}}))
