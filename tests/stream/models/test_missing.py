"""While a model's files are missing or damaged, nothing that was learnt with it is lost."""

import json
import sys
from contextlib import closing, contextmanager

import pytest

from foreband.inference import OnnxBackend, Repository
from foreband.schemas.errors import ModelError
from foreband.schemas.messages import Reading
from foreband.schemas.model_events import Adopted, Promoted, Shadowed
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.models.completion import champions_groups, check_pinned
from foreband.stream.models.loader import ModelLoader
from foreband.stream.models.registry import Registry
from foreband.stream.pipe import Pipe
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.shard import Shard
from foreband.stream.state.log import StateLog
from foreband.stream.stdio import run_pipe
from tests import models
from tests.stream.piping import NOW, START, lines, load

VALUES = load(330)


def publish(folder, name="default", horizon=40):
    trained = Settings(horizon=horizon, timezone="Asia/Tokyo")
    inputs = Forecaster(trained).input_shapes
    manifest = models.manifest(
        horizon=horizon, levels=trained.levels, timezone=trained.timezone, inputs=inputs
    )
    return Repository(folder).publish(name, models.graph(manifest), manifest)


@contextmanager
def moved(path):
    path.rename(away := path.with_name(".away"))
    yield
    away.rename(path)


@contextmanager
def cut(path):
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    yield
    path.write_bytes(whole)


@contextmanager
def unreadable(path):
    """A link to itself gives an I/O error, even to a user whom no permission would stop."""
    with moved(path):
        path.symlink_to(path)
        yield
        path.unlink()


FAULTS = {
    "unreadable volume": lambda folder: unreadable(folder),
    "unreadable manifest": lambda folder: unreadable(folder / "default/2/manifest.json"),
    "no volume": lambda folder: moved(folder),
    "no version": lambda folder: moved(folder / "default/2"),
    "cut manifest": lambda folder: cut(folder / "default/2/manifest.json"),
    "cut graph": lambda folder: cut(folder / "default/2/model.onnx"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_pipe_keeps_its_settings_and_its_calibration(fault, tmp_path, monkeypatch, capfd):
    publish(folder := tmp_path / "models")
    publish(folder)

    def pipe(state, first, last):
        (tmp_path / "input").write_bytes(b"\n".join(lines(VALUES)[first:last]))
        with (tmp_path / "input").open() as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            run_pipe(Settings(repository=folder, give_way=False), tmp_path / state)
        return json.loads(capfd.readouterr().out.splitlines()[-1])

    def width(forecast):
        return sum(forecast["intervals"][2]["upper"]) - sum(forecast["intervals"][2]["lower"])

    pipe("faulty", 0, 320)
    with FAULTS[fault](folder):
        during = pipe("faulty", 320, 321)
    assert len(during["median"]) == 40 and during["status"] != "warming_up"
    after, unbroken = pipe("faulty", 321, 322), pipe("sound", 0, 322)
    assert (after["status"], after["model_version"]) == ("ok", 2)
    assert width(after) == pytest.approx(width(unbroken), rel=0.02)
    assert after["median"] == pytest.approx(unbroken["median"], rel=0.02)


def step(shard, active, first, last):
    sent = [Reading("a", START + n * HOUR, VALUES[n]) for n in range(first, last)]
    batch = shard.observe(sent, NOW)
    (answers,), _ = answer_batches(active, [batch])
    return shard.issue(batch, answers)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_worker_keeps_the_champion_the_challenger_and_the_members(fault, tmp_path):
    folder, registry, topic = tmp_path / "models", Registry(), {}
    for name in ("default", "default", "default", "trees"):
        publish(folder, name, horizon=4)
    for event in (
        Adopted(model="default", version=1),
        Adopted(model="trees", version=1),
        Promoted(model="default", version=2, champion=1, by="promote", reason=""),
        Shadowed(model="default", version=3),
    ):
        assert registry[event.model].apply(event)
    settings = Settings(horizon=4, timezone="Asia/Tokyo", members=["trees"], repository=folder)

    def serve(first, last):
        log = StateLog(shard := Shard(groups := Groups.of(settings, from_models=False)))
        log.restore({key: value for key, value in topic.items() if value})
        with closing(ModelLoader(groups, OnnxBackend(), settings)) as loader:
            loader.look(Repository(folder), registry)
            output = step(shard, loader.by_group, first, last)
        topic.update(log.changes(output))
        return shard.forecaster_of("a").dump("a"), output.issued["default"].chosen

    before, _ = serve(0, 200)
    assert {"model:default:2+trees:1", "model:default:3+trees:1"} <= before.keys()
    with FAULTS[fault](folder):
        during, _ = serve(200, 201)
    assert before.keys() <= during.keys()
    _, chosen = serve(201, 202)
    assert chosen.serving == "default:2+trees:1" and not chosen.starts


@pytest.mark.parametrize("fault", [moved, unreadable])
def test_a_group_with_no_series_yet_does_not_stop_the_others(fault, tmp_path):
    version, registry = publish(folder := tmp_path / "models"), Registry()
    registry["default"].apply(Adopted(model="default", version=1))
    (file := tmp_path / "tree.csv").write_text("top,a\ntop,b\n")
    own = {"unheard": {"series": ["b"]}, "gated": {"series": ["c"], "gate": ["20:00"]}}
    settings = Settings(repository=folder, hierarchy=file, groups=own)
    stored = {"default": settings.group().for_model(version.manifest)}
    with fault(folder):
        groups = champions_groups(settings, Repository(folder), registry, stored)
    assert Trees.of(settings, groups).settings.horizon == 40 and Shard(groups).has_gates


def test_only_a_pinned_version_that_does_not_exist_is_an_error_at_a_first_start(tmp_path):
    repository = Repository((publish(folder := tmp_path / "models", "trees")).path.parents[1])
    with unreadable(folder):
        check_pinned(Settings(model="fallback", members=["trees@1"]), repository)
    with pytest.raises(ModelError, match="trees/2"):
        check_pinned(Settings(model="fallback", members=["trees@2"]), repository)


def test_a_pipe_says_when_it_takes_the_newest_of_several_versions_and_its_advice_works(tmp_path):
    publish(tmp_path)
    assert not Pipe(Settings(repository=tmp_path)).doubts()
    publish(tmp_path)
    (doubt,) = Pipe(Settings(repository=tmp_path)).doubts()
    assert "Version 2" in doubt and "--model fallback --member default@VERSION" in doubt
    pipe = Pipe(Settings(repository=tmp_path, model="fallback", members=["default@1"]))
    assert not pipe.doubts() and pipe.active_models["default"].members[0].champion.version == 1


def test_a_slow_member_s_held_answer_outlasts_its_absence():
    group = Settings(horizon=4, model="chronos-2").group()
    shard = Shard(Groups({"default": group}))
    active = ActiveModels.of(group, OnnxBackend()).remembering(["chronos-2:1"])
    step(shard, {"default": active}, 0, 200)
    forecaster, quantiles = shard.forecaster_of("a"), VALUES[:45].reshape(5, 9).astype("f4")
    forecaster.slow.allocate(["held:chronos-2:1"])
    held = forecaster.slow.components["held:chronos-2:1"].state
    held.slot[0], held.quantiles[0] = START // HOUR + 199, quantiles
    before = forecaster.dump("a")["held:chronos-2:1"]
    step(shard, {"default": active}, 200, 201)
    assert forecaster.dump("a")["held:chronos-2:1"] == before
