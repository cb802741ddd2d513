import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig
from typer.testing import CliRunner

from foreband.cli.main import _EXTRAS, app
from tests.commands import run
from tests.frames import heated_load


def invoke(*arguments):
    """What a command prints on stdout. It runs in this process, which is quicker."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.fixture
def file(tmp_path):
    heated_load(500).to_csv(path := tmp_path / "load.csv")
    return path


@pytest.mark.parametrize(
    "name", [each.name or each.callback.__name__ for each in app.registered_commands]
)
def test_help_has_an_example(name):
    assert re.search(rf"\n  foreband {name}\s", run(name, "--help").stdout)


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("foreband.cli.main", "numpy"),
        ("foreband.stream.worker", "torch"),
        ("foreband.demo.run", "torch"),
    ],
)
def test_heavy_libraries_are_not_imported(module, unwanted):
    script = f"import sys, {module}; sys.exit({unwanted!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_train_writes_a_version_for_a_gpu_server(file, tmp_path):
    models = tmp_path / "models"
    flags = ["--known", "temperature", "--horizon", 3, "--min", 0, "--server", "gpu"]
    done = run("train", file, *flags, "--train-to", "2024-01-20", "--repository", models)

    assert "version 1" in done.stdout and "100%" in done.stderr
    config = text_format.Parse((models / "default/config.pbtxt").read_text(), ModelConfig())
    assert config.backend == "onnxruntime" and config.HasField("dynamic_batching")
    manifest = json.loads((models / "default/1/manifest.json").read_text())
    assert (manifest["step"], manifest["horizon"], manifest["known"]) == ("1h", 3, ["temperature"])
    assert manifest["data_to"].startswith("2024-01-19T23")
    # The noise alone gives an MAE of 0.8, and a forecast that ignores the temperature 6.4.
    assert 0.6 < manifest["validation"]["mae"] < 1.1
    assert 0.6 < manifest["validation"]["fallback_mae"] < 1.1
    assert len(manifest["calibration"]) == 3

    lines = run("replay", file, "--known", "temperature", "--stdout").stdout
    piped = run("pipe", "--repository", models, "--coverage", 0.6, stdin=lines).stdout
    last = json.loads(piped.splitlines()[-5])
    assert (last["status"], last["intervals"][0]["coverage"], len(last["median"])) == ("ok", 0.6, 3)
    assert (
        "trained with horizon 3"
        in run("pipe", "--repository", models, "--horizon", 5, fails=True).stderr
    )


def test_a_series_name_stays_text_in_csv_and_in_the_report(tmp_path):
    name = "=1+</script><img src=x>"
    heated_load(400).rename(columns={"load": name}).to_csv(file := tmp_path / "load.csv")
    out, report = tmp_path / "out.csv", tmp_path / "report.html"
    done = run(
        "backtest", file, "--target", name, "--model", "fallback", "--out", out, "--report", report
    )

    assert done.stdout.startswith("The fallback ") and "seasonal naive" in done.stdout
    assert "coverage" in done.stdout and "MAPE" not in done.stdout
    assert set(pd.read_csv(out)["series"]) == {f"'{name}"}
    page = report.read_text()
    assert "<img src=x>" not in page and "<script src" not in page
    assert all(heading in page for heading in ("Fan chart", "Reliability", "What each stage adds"))


def test_the_other_scores_are_behind_a_flag_and_the_worst_series_are_listed(file):
    printed = invoke("backtest", file, "--model", "fallback", "--all-scores")
    assert "The worst of 2 series" in printed and "PINAW" in printed and "DQ p" in printed


@pytest.mark.parametrize("name", ["long.csv", "long.csv.gz", "long.parquet", "parts/0.parquet"])
def test_a_nixtla_file_needs_no_flags(name, tmp_path):
    wide = heated_load(60).set_axis([7, 8], axis=1).rename_axis(index="ds", columns="unique_id")
    long = wide.stack().rename("y").reset_index().assign(price=1.5)
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    (long.to_csv if ".csv" in name else long.to_parquet)(path, index=False)
    printed = invoke("forecast", tmp_path / name.split("/")[0], "--model", "fallback", "--json")
    assert [json.loads(line)["series"] for line in printed.splitlines()] == ["7", "8"]


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert invoke("--version") == f"foreband {project['version']}\n"


def test_a_shell_can_complete_a_command(monkeypatch):
    monkeypatch.setenv("_FOREBAND_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "foreband forec")
    monkeypatch.setenv("COMP_CWORD", "1")
    assert run().stdout.split() == ["forecast"]


def test_the_fallback_needs_no_extra(file, tmp_path):
    script = f"""
import sys
from importlib.machinery import PathFinder
class Bare(PathFinder):
    @classmethod
    def find_spec(cls, name, *rest):
        return None if name in {sum(_EXTRAS.values(), ())!r} else PathFinder.find_spec(name, *rest)
sys.meta_path[sys.meta_path.index(PathFinder)] = Bare
from typer.testing import CliRunner
from foreband.cli.main import _EXTRAS, app
from foreband.evaluation.parallel import shards
shards.SHARD_SIZE = 100  # several shards ask how many cores there are
for command in ("forecast", "backtest"):
    for flags in ("--model fallback --out out.csv", "--model fallback --report r.html", ""):
        done = CliRunner().invoke(app, [command, "load.csv", *flags.split()])
        print(done.exception, "replaying" in done.stderr)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    for plain, report, trained in zip(*[iter(done.stdout.splitlines())] * 3, strict=True):
        assert plain == "None True"
        assert '".[report]"' in report and report.endswith("False")
        assert '".[train]"' in trained and "--model fallback" in trained
    assert done.stdout.count("\n") == 6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["inspect", "absent.csv"], "absent.csv"),
        (["inspect", "FILE", "--target", "lood"], "lood"),
        (["train", "FILE"], "--repository"),
        (["backtest", "FILE", "--out", "absent/out.parquet"], "cannot write"),
        (["backtest", "FILE", "--timezone", "Mars/Olympus"], "not a time zone"),
        (["pipe", "--step", "fortnight"], "not a length of time"),
        (["pipe", "--config", "absent.toml"], "absent.toml"),
    ],
)
def test_a_mistake_gives_one_line(file, arguments, cause):
    done = run(*(file if each == "FILE" else each for each in arguments), fails=True)
    assert done.stderr.count("\n") == 1 and cause in done.stderr
