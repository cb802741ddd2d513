"""The manual's commands and code that need no server, run as they are shown."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from docs.commands import every_command
from foreband.inference import Repository
from foreband.schemas.settings import load_settings
from foreband.training.recipes.assembly import find_recipe
from tests.docs.desk import lay_out, load_table, study_tables, type_in
from tests.docs.shown import OFFLINE, PAGES, code_in, commands_in


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    lay_out(folder)
    type_in(next(line for line in OFFLINE if line.startswith("foreband train")), folder)
    return folder


@pytest.fixture
def folder(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "desk")


@pytest.mark.slow
@pytest.mark.parametrize("line", OFFLINE)
def test_a_command_gives_its_result(line, folder):
    words = shlex.split(line)
    if words[1] == "train":
        shutil.rmtree(folder / "models")
    files = [folder / words[i + 1] for i, word in enumerate(words) if word in ("--out", "--report")]
    printed = type_in(line, folder)
    assert printed.strip() or ">" in words
    assert all(file.stat().st_size for file in files)


@pytest.mark.parametrize(
    ("words", "command"), [pytest.param(*each, id=" ".join(each[0])) for each in every_command()]
)
def test_help_has_an_example_and_explains_every_flag(words, command):
    assert any(f"foreband {' '.join(words)}" in line for line in commands_in(command.help))
    assert all(parameter.help for parameter in command.params)


@pytest.mark.parametrize("name", code_in("toml"))
def test_a_toml_example_loads(name, tmp_path):
    (file := tmp_path / "example.toml").write_text(code_in("toml")[name])
    if name.startswith("settings"):
        assert load_settings(file).group("solar").min == 0
    elif name.startswith(("schedules", "going-live")):
        assert load_settings(file).gate == ("10:00",)
    else:
        assert find_recipe(str(file)).name == "example"


def test_the_python_backtest_runs(folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {"frame": load_table()}
    exec(code_in("python")["backtest-1"], names)
    assert len(names["result"].forecasts) > 48


def test_the_python_forecast_runs():
    names = {"frame": load_table()}
    exec(code_in("python")["forecast-1"], names)
    assert names["result"].forecasts["horizon"].tolist() == list(range(1, 25))


def test_the_python_events_run():
    names = {"frame": load_table()}
    exec(code_in("python")["events-1"], names)
    off = names["result"].forecasts.query("`q0.5` == 0")
    assert len(off) == 8 and off["events"].str.contains("cable joint").all()


def test_the_manuals_own_model_is_short_and_passes_its_check():
    source = code_in("python")["own-models-1"]
    exec(source, {"__name__": "__main__"})
    assert "check_model" in source and len(source.splitlines()) <= 30


def test_the_python_study_runs():
    names = {"prices": study_tables()["copper.csv"]["close"]}
    exec(code_in("python")["analysis-1"], names)
    assert names["study"]["lower"]["chosen"].sum() == 1


@pytest.mark.slow
def test_the_regressors_run_as_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"frame": load_table()}
    exec(code_in("python")["regressors-1"], names)
    assert list(names["result"].scores.index[:2]) == ["HistGradientBoostingRegressor", "Ridge"]
    assert len(names["tomorrow"].forecasts) == 24
    assert Repository("models").versions("feeders") == [names["version"].version]


def test_a_model_can_be_published_as_shown(folder, monkeypatch):
    monkeypatch.chdir(folder)
    repository = Repository("models")
    newest = repository.open("default", repository.versions("default")[-1])
    Path("retrained.onnx").write_bytes((newest.path / "model.onnx").read_bytes())
    names = {}
    exec(code_in("python")["models-1"], names)
    assert names["model"].version == newest.version + 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
