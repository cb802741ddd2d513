"""`foreband.train`."""

import pytest
from sklearn.linear_model import Ridge

import foreband
from foreband.inference import Repository
from tests.commands import run
from tests.frames import heated_load

RIDGE = 'model = { kind = "regressor", class = "sklearn.linear_model:Ridge", options.alpha = 9 }'


@pytest.mark.slow
def test_a_regressor_gives_the_version_that_the_command_makes_from_a_recipe_file(tmp_path):
    frame, until = heated_load(400), "2024-01-15"
    frame.to_csv(table := tmp_path / "load.csv")
    (recipe := tmp_path / "Ridge.toml").write_text(RIDGE)
    flags = "--known", "temperature", "--horizon", 1, "--train-to", until, "--server", "gpu"
    run("train", table, "--model", recipe, "--repository", tmp_path / "theirs", *flags)
    theirs = Repository(tmp_path / "theirs").open("Ridge", 1)

    said = {"known": "temperature", "horizon": 1, "train_to": until, "server": "gpu"}
    ours = foreband.train(frame, model=Ridge(alpha=9), repository=tmp_path / "ours", **said)
    assert (ours.name, ours.version, ours.manifest) == ("Ridge", 1, theirs.manifest)
    assert ours.manifest.data_to == "2024-01-14T23:00:00+00:00"
    for file in ("model.onnx", "../config.pbtxt"):
        assert (ours.path / file).read_bytes() == (theirs.path / file).read_bytes()


class Last(foreband.Model):
    def forecast(self, context):
        return context.history[-1:]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "fallback"}, "needs no training"),
        ({"model": "column:vendor"}, "needs no training"),
        ({"model": Last()}, "needs no training"),
        ({"model": [Ridge()]}, "a recipe's name or a regressor, and not a list"),
        ({"model": None}, "a recipe's name or a regressor"),
        ({"name": "fallback"}, "is taken"),
        ({"name": "../outside"}, "letters, digits"),
        ({"repository": None}, "say where the model goes"),
        ({"server": "tpu"}, "local or gpu"),
        ({"seed": 0.5}, "seed must be from 0"),
        ({"horizn": 3}, "no such setting"),
    ],
)
def test_a_wrong_argument_is_named_and_nothing_is_written(tmp_path, arguments, message):
    with pytest.raises(foreband.ForebandError, match=message):
        foreband.train(heated_load(300), **{"repository": tmp_path / "models"} | arguments)
    assert not list(tmp_path.iterdir())
