"""Real readings through real Kafka and Triton, against `pipe` and `backtest`."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pytest
from pmdarima.datasets import load_taylor

from tests.commands import command, run
from tests.docs.shown import DEMOS
from tests.system.harness import Deployment, until

HORIZON = 12
TEST_FROM = pd.Timestamp("2000-07-03", tz="UTC")


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=10) as answer:
        return answer.read().decode()


def by_level(forecast):
    intervals = forecast["intervals"]
    lower = [interval["lower"] for interval in reversed(intervals)]
    return np.transpose([*lower, forecast["median"], *(each["upper"] for each in intervals)])


def header(forecast):
    return {name: part for name, part in forecast.items() if name not in ("median", "intervals")}


def assert_same_numbers(found, expected):
    """ONNX Runtime rounds by the size of the batch, which can move a last digit of 30,000.00."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.011)


def test_the_worker_pipe_and_backtest_give_the_same_forecasts(kafka, triton, tmp_path):
    demand = load_taylor()[:1700]
    times = pd.date_range("2000-06-05", periods=len(demand), freq="30min", tz="UTC")
    table = pd.DataFrame({"timestamp": times, "demand": demand, "working": times.day_of_week < 5})
    file, models, out = tmp_path / "load.csv", tmp_path / "models", tmp_path / "out.parquet"
    table.astype({"working": int}).to_csv(file, index=False)
    reading = [file, "--target", "demand", "--known", "working"]
    run(
        "backtest",
        *reading,
        "--horizon",
        HORIZON,
        "--test-from",
        TEST_FROM,
        "--repository",
        models,
        "--out",
        out,
    )

    with Deployment(
        kafka, tmp_path, model="default", horizon=HORIZON, triton=triton.address
    ) as deployment:
        deployment.worker().ready()
        topics = ["--brokers", kafka.address, "--prefix", deployment.settings.prefix]
        run("replay", *reading, *topics)
        tailed = run("tail", *topics, "--from-start", "--count", len(demand)).stdout
        deployment.settle()
        served = deployment.messages("forecasts")
    assert served == [json.loads(line) for line in tailed.splitlines()]
    assert [pd.Timestamp(forecast["issued_at"]) for forecast in served] == list(times)

    by_model = sum(forecast["model"] == "default" for forecast in served)
    metrics = get(f"http://127.0.0.1:{triton.metrics_port}/metrics")
    counted = re.search(r'^nv_inference_count\{model="default",version="1"\} (\d+)', metrics, re.M)
    assert int(counted[1]) >= by_model > 1500
    assert (served[0]["status"], served[-1]["status"]) == ("warming_up", "ok")

    lines = run("replay", *reading, "--stdout").stdout
    piped = run("pipe", "--repository", models, stdin=lines).stdout
    piped = [json.loads(line) for line in piped.splitlines()]
    assert list(map(header, piped)) == list(map(header, served))
    assert_same_numbers(list(map(by_level, piped)), list(map(by_level, served)))

    tested = [by_level(each) for each in served if pd.Timestamp(each["issued_at"]) >= TEST_FROM]
    assert_same_numbers(np.concatenate(tested), pd.read_parquet(out).filter(regex="^q"))


def descendants(pid):
    children = [
        int(c)
        for each in Path(f"/proc/{pid}/task").glob("*/children")
        for c in each.read_text().split()
    ]
    return children + [grandchild for child in children for grandchild in descendants(child)]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.usefixtures("kafka", "triton")
def test_the_demo_serves_its_page_and_leaves_nothing_after_ctrl_c(tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    (shown,) = (command(*line.split()[1:]) for line in DEMOS)
    with subprocess.Popen(shown, cwd=tmp_path, env=environment, **pipes) as demo:
        try:
            page = demo.stdout.readline().removeprefix("Live page: ").strip()
            api = demo.stdout.readline().removeprefix("The archive's API: ").strip()
            assert " ok: next " in demo.stdout.readline()
            assert json.loads(get(f"{page}forecasts/england-wales"))["model"] == "default"
            until(lambda: "england-wales" in get(api), 60)
            started = descendants(demo.pid)
        finally:
            demo.send_signal(signal.SIGINT)
            printed, logged = demo.communicate(timeout=90)
    assert demo.returncode == 0 and "Traceback" not in logged, logged
    assert "Kafka is at" in logged and "Measured coverage" in printed
    assert len(started) >= 4
    until(lambda: not any(map(is_alive, started)), 10)
    assert not list(tmp_path.glob("foreband-demo-*"))


@pytest.mark.slow
def test_the_demo_says_why_it_runs_embedded(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    done = run("demo", "--duration", 8)
    assert re.search("Running embedded: .*Java", done.stderr)
    assert float(re.search(r"([\d.]+)% in the 90% interval", done.stdout)[1]) > 75
    assert "The scorecard" in done.stdout and "By series" in done.stdout
