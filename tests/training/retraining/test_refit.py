"""Retraining from the champion's weights, and where that is done."""

import pickle
import shutil

import numpy as np
import pytest
import torch

from foreband.inference import OnnxBackend, Repository
from foreband.inference.repository import WEIGHTS
from foreband.schemas.errors import SettingsError
from foreband.training.data.examples import Examples
from foreband.training.data.history import History
from foreband.training.default import default_recipe
from foreband.training.default.features import Features
from foreband.training.default.fitting import Fitting, Schedule
from foreband.training.default.network import EncoderDecoder
from foreband.training.default.steps import describe
from foreband.training.recipes.assembly import find_recipe
from foreband.training.retraining.job import retrain
from foreband.training.train import train
from tests.frames import heated_load, history

CHANGE = 1400


@pytest.fixture(scope="module")
def whole():
    """From some day on, the load has a peak at the hour after each cold one."""
    frame = heated_load(2300)
    lagged = 6 * (10 - frame["temperature"].shift()).clip(0)
    frame["load"] += lagged.where(np.arange(len(frame)) >= CHANGE, 0)
    return history(frame, known=("temperature",))


@pytest.fixture(scope="module")
def trained(whole, tmp_path_factory):
    repository = Repository(tmp_path_factory.mktemp("models"))
    earlier = History(whole.table, whole.settings, None, int(whole.time[CHANGE]))
    train(earlier, find_recipe("default"), repository)
    return repository.path


@pytest.fixture
def repository(trained, tmp_path):
    return Repository(shutil.copytree(trained, tmp_path / "models"))


def next_version(whole, repository, row):
    like = repository.open("default", repository.versions("default")[-1])
    return retrain(whole.table, whole.settings, (None, int(whole.time[row])), like, repository)


def test_a_refit_learns_what_has_changed(whole, repository):
    first, second = repository.open("default", 1), next_version(whole, repository, 1900)
    assert second.manifest.full_fit_to == first.manifest.data_to < second.manifest.data_to
    assert second.manifest.calibration == first.manifest.calibration
    later = Examples.of(whole)[-350:]
    before, after = (
        np.nanmean(np.abs(OnnxBackend().infer(each, later.inputs)[..., 4] - later.outcomes))
        for each in (first, second)
    )
    assert after < 0.8 * before


def test_once_the_history_has_grown_by_half_it_is_trained_afresh(whole, repository, monkeypatch):
    monkeypatch.setattr("foreband.training.retraining.job.train", lambda *_, **__: "afresh")
    assert next_version(whole, repository, 2000).manifest.full_fit_to
    assert next_version(whole, repository, 2200) == "afresh"


def pickled(path):
    np.savez(path, members=np.array([pickle.Pickler], object))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "cannot read"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (pickled, "damaged"),
        (lambda path: np.savez(path, members=np.array(4)), "another network"),
    ],
)
def test_without_usable_weights_it_is_trained_afresh(
    whole, repository, spoil, cause, monkeypatch, caplog
):
    monkeypatch.setattr("foreband.training.retraining.job.train", lambda *_, **__: "afresh")
    spoil(repository.open("default", 1).path / WEIGHTS)
    assert next_version(whole, repository, 1500) == "afresh"
    assert cause in caplog.text


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "cuda:x", ""])
def test_a_device_that_is_not_there_is_refused(device):
    with pytest.raises(SettingsError, match="--device"):
        default_recipe.on_device(find_recipe("default"), device)


def test_a_training_step_keeps_every_tensor_on_its_device(whole):
    """PyTorch's `meta` device computes nothing, but refuses a CPU tensor as a GPU would."""
    examples = Examples.of(whole)
    features = Features(examples)
    summary, steps = describe(examples, features)
    widths = summary.shape[1], steps.width, features.candidates, features.dates
    member = EncoderDecoder(*widths, 4, 9).to("meta")
    fitting = Fitting(examples, summary, steps, Schedule(), "meta")
    fitting._step(
        member, torch.optim.SGD(member.parameters()), torch.Generator(), torch.arange(9), 1
    )
    assert all(each.grad.is_meta for each in member.parameters())
