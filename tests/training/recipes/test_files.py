"""Recipes as users write them."""

import json
import re

import pytest

from foreband.inference import Repository
from foreband.schemas.errors import SettingsError
from foreband.training.recipes.assembly import find_recipe
from foreband.training.retraining.job import retrain
from tests.commands import run
from tests.frames import heated_load, history

TINY = """
extends = "qrgru"
selector = false
tuner = false
inputs.lookback = 4
model = { hidden = 4, steps = 5 }
"""


def test_a_file_extends_another_from_its_own_folder(tmp_path):
    (tmp_path / "base.toml").write_text(TINY)
    (tmp_path / "wide.toml").write_text('extends = "base.toml"\nmodel.hidden = 9')
    recipe = find_recipe(str(tmp_path / "wide.toml"))
    assert recipe.name == "wide" and "selector" not in recipe.spec
    assert {"kind": "gru", "hidden": 9, "steps": 5}.items() <= recipe.spec["model"].items()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model", "is not TOML"),
        ('extends = "mine.toml"', "extends itself"),
        ('extends = "absent.toml"', "cannot read the recipe"),
        ('extends = "qrlsmt"', "no recipe 'qrlsmt'; name a .toml file or one of: "),
        ('model.kind = "lsmt"', "no model of kind 'lsmt'; the kinds are: "),
        ('model.kind = "../parts"', "no model of kind"),
        ('model = { kind = "gru", hiden = 3 }', "model gru: Object contains unknown field `hiden`"),
        ('model = { kind = "gru", hidden = 0 }', "Expected `int` >= 1 - at `hidden`"),
        ('model = { kind = "gru", rate = inf }', "finite numbers"),
        ('modle.kind = "gru"', "unknown field `modle`"),
        ("inputs.lookback = 8", "needs either a [model] or"),
        ('models = { a.kind = "gru", b.kind = "mlp" }', "need a [combiner]"),
        ('subsets = [1]\nmodel.kind = "gru"', "needs a [selector]"),
        ('decomposers.window.kind = "ssa"', "cannot be named 'window'"),
        ('decomposers.a.kind = "wavelet"', "'wavelet'"),
        ('compensator.kind = "magic"', "'magic'"),
    ],
)
def test_a_bad_recipe_is_refused_in_one_line(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(SettingsError, match=re.escape(message)) as refusal:
        find_recipe(str(tmp_path / "mine.toml"))
    assert "\n" not in str(refusal.value)


def test_the_default_network_can_be_extended_with_a_compensator(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "default"\ncompensator.kind = "emd-arima"')
    recipe = find_recipe(str(tmp_path / "mine.toml"))
    assert (recipe.fit, recipe.compensator.kind) == (find_recipe("default").fit, "emd-arima")


def test_a_file_is_trained_served_and_retrained_without_it(tmp_path):
    frame, recipe, table = heated_load(300)[["load"]], tmp_path / "mine.toml", tmp_path / "load.csv"
    recipe.write_text(TINY)
    frame.to_csv(table)
    flags = ("--model", recipe, "--repository", tmp_path / "models")
    run("train", table, "--horizon", 4, *flags)
    recipe.unlink()

    lines = [
        json.dumps({"series": "a", "time": time.isoformat(), "value": value})
        for time, value in frame["load"].items()
    ]
    forecasts = map(json.loads, run("pipe", *flags, stdin="\n".join(lines)).stdout.splitlines())
    first_served = next(each for each in forecasts if each["status"] != "warming_up")
    assert {"model": "mine", "status": "ok"}.items() <= first_served.items()

    repository, again = Repository(tmp_path / "models"), history(frame, model="mine")
    first = repository.open("mine", 1)
    second = retrain(again.table, again.settings, (None, None), first, repository)
    assert second.manifest == first.manifest
    assert (second.path / "model.onnx").read_bytes() == (first.path / "model.onnx").read_bytes()
