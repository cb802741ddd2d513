"""Recipes where the `papers` extra is not installed."""

import pkgutil
import sys
from contextlib import suppress

import pytest

from foreband.cli.main import main
from foreband.training.recipes import models, selectors
from foreband.training.recipes.parts import Selector
from tests.frames import heated_load
from tests.training.recipes.signals import driven
from tests.training.recipes.tasks import task_on

LIBRARIES = ("lassonet", "shap", "xgboost")
NEEDING = ["cqr-forest", "cqr-lstm", "cqr-tcn", "tabular", "tcn-attention"]
SELECTORS = [each.name for each in pkgutil.iter_modules(selectors.__path__) if each.name[0] != "_"]


@pytest.fixture(autouse=True)
def without_the_extra(monkeypatch):
    for name in {*sys.modules, *LIBRARIES}:
        if name.partition(".")[0] in LIBRARIES:
            monkeypatch.setitem(sys.modules, name, None)
    for name in ("boosting",):  # an earlier test may have imported it
        monkeypatch.delitem(sys.modules, f"{models.__name__}.{name}", raising=False)


@pytest.mark.parametrize("command", ["train", "backtest"])
@pytest.mark.parametrize("recipe", NEEDING)
def test_the_extra_is_named_in_one_line_before_any_work(
    recipe, command, tmp_path, monkeypatch, capsys
):
    heated_load(300).to_csv(tmp_path / "load.csv")
    words = [command, tmp_path / "load.csv", "--model", recipe, "--repository", tmp_path]
    monkeypatch.setattr(sys, "argv", ["foreband", *map(str, words)])
    monkeypatch.setattr(
        f"foreband.cli.{'training' if command == 'train' else command}.progress_bar",
        lambda name: pytest.fail(f"it began {name}"),
    )
    with pytest.raises(SystemExit, match=r'^error: this needs \S+; run pip install "\.\[papers'):
        main()
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("module", SELECTORS)
def test_a_selector_is_refused_at_once_or_works(module):
    selector = None
    with suppress(ModuleNotFoundError):
        selector = Selector.of({"kind": module.replace("_", "-"), "lines": 100})
    assert selector is None or selector.select(task_on(driven)).scores
