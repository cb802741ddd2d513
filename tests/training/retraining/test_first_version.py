import numpy as np
import pytest

from foreband.inference import Repository
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_milliseconds
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.tables import ReadOptions, from_frame
from foreband.training.data.history import History
from foreband.training.recipe import Fitted, Recipe
from foreband.training.retraining import job_process
from foreband.training.retraining.service import _Retrainer
from tests import regimes

SETTINGS = ForecastSettings(horizon=6)


def history(hours):
    frame = regimes.shifting(["a", "b"], 200, 0)
    end = to_milliseconds(frame.index[0]) + hours * HOUR
    return History(from_frame(frame, ReadOptions()), SETTINGS, None, end)


@pytest.mark.parametrize("hours", [0, 167])
def test_too_little_history_gives_no_first_version(hours, tmp_path):
    with pytest.raises(DataError, match=f"needs 168 readings at step 1h, .* has {hours}$"):
        job_process.train_first(history(hours), RetrainingSettings(), Repository(tmp_path))


def test_a_first_version_is_published_for_the_server_named(tmp_path, monkeypatch):
    def fit(examples, seed, progress):
        shape = examples[examples.split()[1]].outcomes.shape
        graph = regimes.repeating(regimes.manifest(SETTINGS), 1)
        return Fitted(graph, np.zeros((*shape, 1), np.float32) + SETTINGS.levels)

    monkeypatch.setattr(job_process, "find_recipe", lambda name: Recipe(name, fit))
    job_process.train_first(history(168), RetrainingSettings(server="gpu"), Repository(tmp_path))
    assert "KIND_GPU" in (tmp_path / "default" / "config.pbtxt").read_text()


def test_a_misspelt_exclusion_is_refused(tmp_path):
    settings = Settings(model="solar", retraining={"exclude": ["soler"]})
    with pytest.raises(SettingsError, match="no group has a model 'soler'"):
        _Retrainer(settings, Repository(tmp_path), None)
