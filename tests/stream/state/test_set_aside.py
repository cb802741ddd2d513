"""A series whose stored state cannot be used is refused alone, and its records stay as they are."""

import json

import pytest

from foreband.schemas.errors import StateError
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.groups import Groups
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import StateFile, snapshots_in
from foreband.stream.state.log import StateLog
from foreband.stream.state.records import STATE_FORMAT, Entry, Snapshot, pack, unpack
from tests.stream.piping import NOW, START, line

SETTINGS = Settings(horizon=4)
REGROUPED = Settings(horizon=4, groups={"pv": {"series": ["pv-*"], "step": "15min"}})
NAMES = ("a", "pv-1", "z")


def hour(number):
    return [line(START + number * HOUR, 10 + number % 3, name) for name in NAMES]


@pytest.fixture
def topic():
    pipe, topic = Pipe(SETTINGS), {}
    log = StateLog(pipe.shard)
    for number in range(30):
        topic.update(log.changes(*pipe.feed(hour(number), NOW).outputs))
    return {key: value for key, value in topic.items() if value}


def restored(topic, settings=SETTINGS):
    state = PartitionState(Groups.of(settings), settings.input)
    state.restore(topic)
    return state


def own(records):
    return {key: value for key, value in records if key.startswith(b"pv-1")}


def an_entry(topic):
    return next(key for key in topic if key.startswith(b"pv-1\0"))


def flip(topic, key):
    topic[key] = topic[key][:-1] + bytes([topic[key][-1] ^ 1])


def cut_an_array(topic):
    snapshot = unpack(topic[b"pv-1"], Snapshot)
    snapshot.arrays["presence"]["sequence"] = b"\1"
    topic[b"pv-1"] = pack(snapshot)


def spoil_the_replay(topic):
    entry = unpack(topic[key := an_entry(topic)], Entry)
    entry.covariates = [1.0, 2.0]
    entry.faults = [7, 7]
    entry.time = 2**63
    topic[key] = pack(entry)


@pytest.mark.parametrize(
    ("settings", "damage", "cause"),
    [
        (REGROUPED, lambda topic: None, "learnt with step '1h', not '15min'; set it back"),
        (SETTINGS, lambda topic: flip(topic, b"pv-1"), "damaged"),
        (SETTINGS, lambda topic: flip(topic, an_entry(topic)), "damaged"),
        (SETTINGS, lambda topic: topic.update({b"pv-1": topic[b"a"]}), "another series"),
        (SETTINGS, cut_an_array, "has 1 bytes"),
        (SETTINGS, spoil_the_replay, "damaged"),
    ],
)
def test_the_others_go_on_and_a_rewrite_keeps_its_records(topic, settings, damage, cause):
    sound = restored(topic).shard
    damage(topic)
    state = restored(topic, settings)
    for name in ("a", "z"):
        assert state.shard.forecaster_of(name).dump(name) == sound.forecaster_of(name).dump(name)

    pipe = Pipe(settings)
    pipe.shard = state.shard
    result = pipe.feed(hour(30), NOW)
    (letter,) = result.dead_letters
    assert (letter.kind, letter.offset) == ("unusable_state", 2)
    assert cause in letter.reason and "to start afresh" in letter.reason
    assert [json.loads(each)["series"] for each in result.forecasts] == ["a", "z"]
    assert not own(state.log.changes(*result.outputs))
    assert own(state.records()) == own(topic.items())
    assert state.size == restored(dict(state.records()), settings).size == 3


@pytest.mark.parametrize("is_snapshot", [True, False])
def test_a_record_from_a_newer_release_is_refused_whatever_else_is_wrong(topic, is_snapshot):
    key = b"pv-1" if is_snapshot else an_entry(topic)
    topic[key] = bytes([STATE_FORMAT + 1]) + topic[key][1:]
    with pytest.raises(StateError, match="newer release"):
        restored(topic, REGROUPED)


def run(path, settings, sent):
    pipe = Pipe(settings)
    with StateFile(path, pipe.shard) as file:
        result = pipe.feed(sent, NOW)
        file.save()
    return result


def test_a_file_keeps_the_snapshot_until_the_setting_is_put_back(tmp_path):
    first = [each for number in range(30) for each in hour(number)]
    for path in (tmp_path / "plain", tmp_path / "changed"):
        run(path, SETTINGS, first)
    assert len(run(tmp_path / "changed", REGROUPED, hour(30)).forecasts) == 2
    run(tmp_path / "plain", SETTINGS, hour(30)[::2])
    ours, theirs = (run(tmp_path / name, SETTINGS, hour(31)) for name in ("changed", "plain"))
    assert ours.forecasts == theirs.forecasts and len(ours.forecasts) == 3


def test_a_file_keeps_a_damaged_snapshot_and_serves_the_rest(tmp_path):
    run(path := tmp_path / "state", SETTINGS, hour(0))
    sound = snapshots_in(path)[b"pv-1"]
    path.write_bytes(path.read_bytes().replace(sound, damaged := sound[:5] + bytes(len(sound) - 5)))
    for number in (1, 2):
        result = run(path, SETTINGS, hour(number))
        assert [each.kind for each in result.dead_letters] == ["unusable_state"]
        assert len(result.forecasts) == 2 and snapshots_in(path)[b"pv-1"] == damaged


def test_following_the_remedy_starts_it_afresh_and_leaves_no_old_record(topic, tmp_path):
    group = REGROUPED.groups["pv"].changed(discard_unusable_state=True)
    asked = REGROUPED.changed(groups={"pv": group})
    pipe, state = Pipe(asked), restored(topic, asked)
    pipe.shard = state.shard
    result = pipe.feed(hour(30), NOW)
    topic.update(state.log.changes(*result.outputs))
    topic = {key: value for key, value in topic.items() if value}
    assert len(result.forecasts) == state.size == 3 and list(own(topic.items())) == [b"pv-1"]
    assert "pv-1" in restored(topic, REGROUPED).shard

    run(path := tmp_path / "state", SETTINGS, hour(0))
    run(path, asked, [])
    assert list(snapshots_in(path)) == [b"a", b"z"]


@pytest.mark.parametrize("is_damaged", [False, True])
def test_it_expires_only_once_its_readings_have_stopped(topic, is_damaged):
    if is_damaged:
        for key in own(topic.items()):
            flip(topic, key)
    state = restored(topic, REGROUPED.changed(expire_after="2h"))
    pipe, expired = Pipe(SETTINGS), {}
    pipe.shard = state.shard
    for minute in range(400):
        if minute in (100, 200):
            assert pipe.feed(hour(30)[1:2], NOW + minute * MINUTE).dead_letters
        expired |= dict.fromkeys(state.shard.expire(NOW + minute * MINUTE), minute)
    assert expired["pv-1"] == 321 and not state.size
    assert dict(state.forget(["pv-1"])).keys() >= own(topic.items()).keys()


def test_it_gets_a_day_after_a_restart_to_show_that_it_still_sends(topic):
    (pipe := Pipe(SETTINGS)).shard = shard = restored(topic, REGROUPED).shard
    later = NOW + 100 * DAY
    pipe.feed([line(later - n * HOUR, 1, "a") for n in (3, 2, 1)], later)
    expired = {name: n for n in range(1500) for name in shard.expire(later + n * MINUTE)}
    assert expired == {"z": 0, "pv-1": 24 * 60}


@pytest.mark.parametrize("key", [b"pv-1\0source", b"pv-1\0covariates"])
def test_a_damaged_record_that_holds_nothing_learnt_is_passed_over(topic, key):
    assert "pv-1" in restored(topic | {key: b"\2damaged"}).shard
