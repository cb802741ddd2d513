"""A fault that may pass is no verdict on a version."""

import errno
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from foreband.inference import OnnxBackend, Repository
from foreband.schemas.errors import InferenceError, ModelError
from foreband.schemas.messages import DEFAULT_GROUP, Reading
from foreband.schemas.model_events import PairedLoss
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.loader import ModelLoader
from foreband.stream.models.paired_loss import PairedLosses
from foreband.stream.models.registry import Registry
from foreband.stream.shard import Shard
from foreband.training.retraining.job import template
from tests import models

SETTINGS = Settings(horizon=4)
GROUP = SETTINGS.group(DEFAULT_GROUP)
FAULTS = [OSError(errno.EIO, "Input/output error"), MemoryError()]


@pytest.fixture
def repository(tmp_path):
    return Repository(tmp_path)


def publish(repository):
    manifest = models.manifest(levels=GROUP.levels, inputs=Forecaster(GROUP).input_shapes)
    return repository.publish("default", models.graph(manifest), manifest)


@contextmanager
def unreadable(path, fault=FAULTS[0]):
    read = Path.read_bytes

    def read_bytes(self):
        if self == path:
            raise fault
        return read(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "read_bytes", read_bytes)
        yield


@pytest.mark.parametrize(
    ("file", "fault"), [("manifest.json", FAULTS[0]), *(("model.onnx", each) for each in FAULTS)]
)
def test_a_version_that_cannot_be_read_for_a_while_is_adopted_then(repository, file, fault, caplog):
    loader, registry = ModelLoader(Groups.of(SETTINGS), OnnxBackend(), SETTINGS), Registry()
    with unreadable(publish(repository).path / file, fault):
        assert loader.look(repository, registry) == loader.look(repository, registry) == []
    assert caplog.messages == ["cannot try a model version yet"]
    (event,) = loader.look(repository, registry)
    assert registry["default"].apply(event) and registry["default"].champion == 1


def test_an_unreadable_champion_is_not_passed_over_by_a_job_or_a_publisher(repository):
    publish(repository)
    with unreadable(publish(repository).path / "manifest.json"):
        for action in (lambda: template(repository, "default", 2), lambda: publish(repository)):
            with pytest.raises(ModelError, match="Input/output"):
                action()
    assert template(repository, "default", 9).version == 2  # one that was deleted is


class FailsVersion2(OnnxBackend):
    def __init__(self, loads):
        super().__init__()
        self.loads = loads

    def infer(self, model, inputs):
        if model.version == 2:
            raise InferenceError("no answer")
        return super().infer(model, inputs)

    def can_load(self, model):
        return self.loads or model.version != 2


@pytest.mark.parametrize("loads", [True, False])
def test_a_challenger_s_misses_count_only_if_the_server_takes_it(repository, loads):
    shard = Shard(Groups.of(SETTINGS))
    values = np.random.default_rng(0).normal(size=220).tolist()
    readings = [Reading("a", (400_000 + n) * HOUR, value) for n, value in enumerate(values)]
    batch = shard.observe(readings, readings[-1].time)
    with closing(FailsVersion2(loads)) as backend:
        active = ActiveModels(GROUP, backend, publish(repository), publish(repository))
        (answers,), _ = active.answer([batch.observed[DEFAULT_GROUP]])
        output = shard.issue(batch, {DEFAULT_GROUP: answers})
        events = PairedLosses(0, "test").events(
            {DEFAULT_GROUP: active}, shard.forecasters, output.issued
        )
    assert any(isinstance(each, PairedLoss) and each.missed for each in events) == loads


def test_a_champion_that_gives_no_forecast_is_charged_with_the_fallback_s_loss(repository):
    shard, values = Shard(Groups.of(SETTINGS)), np.random.default_rng(0).normal(size=220).tolist()
    readings = [Reading("a", (400_000 + n) * HOUR, value) for n, value in enumerate(values)]
    batch, previous = shard.observe(readings, readings[-1].time), publish(repository)
    with closing(FailsVersion2(loads=True)) as backend:
        active = {DEFAULT_GROUP: ActiveModels(GROUP, backend, publish(repository), previous)}
        (answers,), _ = active[DEFAULT_GROUP].answer([batch.observed[DEFAULT_GROUP]])
        issued = shard.issue(batch, {DEFAULT_GROUP: answers}).issued
        last = PairedLosses(0, "test").events(active, shard.forecasters, issued)[-1]
    loss = issued[DEFAULT_GROUP].chosen.results["fallback"].scores.loss[-1].sum()
    scale = issued[DEFAULT_GROUP].observed.origins.scale[-1]
    assert (last.pairs, last.champion_loss) == (4, pytest.approx(loss / scale))
