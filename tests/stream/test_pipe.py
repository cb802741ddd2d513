"""`pipe` as a class, and as a process with real pipes, signals and a state file."""

import base64
import json
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest

from foreband.cli.main import app
from foreband.inference import Repository
from foreband.local.server import choose_ports
from foreband.schemas.settings import Settings
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import StateFile
from tests import models
from tests.stream.piping import START, WEEK, Run, line, lines, load

PROGRAM = """
import json, pathlib, sys
from foreband.stream import stdio
stdio.CHECKPOINT_SECONDS = float(sys.argv[3])
stdio.run_pipe(stdio.Settings(**json.loads(sys.argv[1])), pathlib.Path(sys.argv[2]))
"""
SENT = lines(load(3000))


@pytest.fixture
def launch(tmp_path):
    """Starts a pipe on the state file `tmp_path / "state"`."""
    Run.of([1])  # compiles the core once, so that no process has to
    with ExitStack() as started:

        def launch(checkpoint=60, streams=None, **settings):
            arguments = json.dumps({"horizon": 2} | settings), tmp_path / "state", str(checkpoint)
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | (streams or {})
            process = subprocess.Popen([sys.executable, "-c", PROGRAM, *arguments], **pipes)
            started.enter_context(process)
            started.callback(process.kill)
            return process

        yield launch


def ask(process, sent):
    process.stdin.write(sent + b"\n")
    process.stdin.flush()
    return process.stdout.readline().rstrip()


def test_untidy_input_is_answered_and_dead_letters_say_where(launch):
    text = b"%b\r\n\n  \r\nnonsense\n%b\n%b" % (SENT[0], b"x" * 5_000_000, SENT[1])
    process = launch()
    out, err = process.communicate(text)
    *letters, summary = [json.loads(each) for each in err.splitlines()]
    assert process.returncode == 0
    assert out.splitlines() == Run(SENT[:2], horizon=2).result.forecasts
    assert [(each["offset"], each["kind"]) for each in letters] == [
        (4, "malformed"),
        (5, "over_limit"),
    ]
    assert base64.b64decode(letters[0]["original"]) == b"nonsense"
    assert len(letters[1]["original"]) < 400_000
    assert summary == {
        "kind": "summary",
        "level": "warning",
        "message": "refused 2 of 4 records",
        "records": 4,
        "refused": 2,
        "refused_by_kind": {"malformed": 1, "over_limit": 1},
    }


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs `foreband pipe` in this process, and gives its status, stdout and last notice."""

    def command(content, *flags):
        (tmp_path / "input").write_bytes(content)
        with (tmp_path / "input").open() as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            status = app(["pipe", "--horizon", "2", *flags], standalone_mode=False)
        out, err = capfd.readouterr()
        return status, out.encode().splitlines(), [*map(json.loads, err.splitlines())][-1:]

    return command


def test_an_array_in_utf16_gives_the_forecasts_of_its_lines(command):
    array = json.dumps([*map(json.loads, SENT[:3])], indent=4).encode("utf-16")
    assert command(array, "--strict") == (0, Run(SENT[:3], horizon=2).result.forecasts, [])


@pytest.mark.parametrize(
    ("content", "flags", "status", "message"),
    [
        (SENT[0] + b"\n{}", ["--strict"], 1, "refused 1 of 2 records"),
        (b"[" + SENT[0] + b",", ["--strict"], 1, "refused 1 of 2 records"),
        (b"time,load\n2024-01-01,1\n", [], 0, "no record was usable: refused 2 of 2 records"),
        (b"\n", ["--strict"], 0, "no record was usable: the input was empty"),
    ],
)
def test_the_last_line_says_what_was_refused(command, content, flags, status, message):
    found, _, (summary,) = command(content, *flags)
    assert (found, summary["message"]) == (status, message)


def test_a_model_that_is_asked_for_in_vain_is_named(launch, tmp_path):
    for settings, cause in [
        ({"repository": str(tmp_path / "modles")}, f"no model 'default' in {tmp_path}/modles"),
        ({"triton": f"127.0.0.1:{choose_ports(0, 0)[0]}"}, "without --repository"),
    ]:
        process = launch(**settings)
        assert cause in process.communicate(b"")[1].decode()
        assert process.returncode == 0


def test_each_line_is_answered_at_once_and_state_outlives_signals(launch):
    answers = []
    for first, number in ((0, signal.SIGTERM), (3, signal.SIGINT), (6, signal.SIGTERM)):
        process = launch()
        answers += [ask(process, each) for each in SENT[first : first + 3]]
        process.send_signal(number)
        assert (process.wait(), process.stderr.read()) == (0, b"")
    assert answers == Run(SENT[:9], horizon=2).result.forecasts


def test_an_idle_stdin_brings_a_silent_alert_and_a_closed_stdout_ends_quietly(launch):
    process = launch(silent_after="1s")
    ask(process, SENT[0])
    assert json.loads(process.stderr.readline())["kind"] == "silent"
    process.stdout.close()
    process.stdin.write(SENT[1] + b"\n")
    process.stdin.flush()
    assert (process.wait(), process.stderr.read()) == (0, b"")


def test_kill_9_leaves_a_state_that_resumes_as_if_unbroken(launch, tmp_path):
    expected = Run(SENT, horizon=2).result.forecasts
    chance, done = random.Random(0), 0
    for _ in range(3):
        process = launch(checkpoint=0)
        for sent in range(done, done + 50):
            assert ask(process, SENT[sent]) == expected[sent]
        time.sleep(chance.uniform(0, 0.003))  # a save follows an answer
        process.kill()
        process.wait()
        shard = Pipe(Settings(horizon=2)).shard
        with StateFile(tmp_path / "state", shard):
            saved = int(shard.forecasters["default"].presence.state.sequence[0])
        assert done < saved <= done + 50
        done = saved


def test_covariates_take_effect_in_order():
    record = b'{"time": "2024-01-01T05:00Z", "covariates": {"sun": 3}}'
    run = Run([SENT[0], record, SENT[1]], known=("sun",))
    assert [each.observed.inputs["covariates"][0, 0, 0].sum() for each in run.issued] == [0, 3]


def test_a_covariate_years_ahead_is_a_dead_letter():
    run = Run([b'{"time": "2036-01-01T05:00Z", "covariates": {"sun": 3}}'], known=("sun",))
    assert [each.kind for each in run.dead_letters] == ["in_future"]


def test_series_beyond_the_limit_are_refused_and_the_rest_go_on():
    run = Run([line(START, 1, "a"), line(START, 1, "b"), SENT[1]], limits={"series": 1})
    assert [(each.offset, each.kind) for each in run.dead_letters] == [(2, "over_limit")]
    assert len(run.forecasts) == 2


def test_without_a_count_series_are_refused_where_the_memory_ends():
    def held(**said):
        run = Run(
            [line(START, 1, f"s{n}") for n in range(900)], limits={"memory": "256MiB"}, **said
        )
        assert "limits.memory" in run.dead_letters[0].reason
        assert len(run.dead_letters) == 900 - len(run.forecasts)
        return len(run.forecasts)

    assert 0 < held(horizon=96) < held() < 900


@pytest.mark.parametrize(("last", "status"), [("Identity", "ok"), ("Log", "fallback")])
def test_crossed_quantiles_are_ordered_and_nan_falls_back(tmp_path, last, status):
    manifest = models.manifest(inputs={"window": (2, WEEK)})
    Repository(tmp_path).publish("default", models.graph(manifest, last=last), manifest)
    run = Run(SENT[:200], repository=tmp_path, give_way=False)
    assert run.forecasts[-1]["status"] == status
    assert run.forecasts[-1]["median"] == run.quantiles[-1, :, 4].tolist()
    assert (np.diff(run.quantiles) >= 0).all()
