"""Stored state: released formats open, changed settings migrate, and the rest is refused."""

import json
import re
import shutil

import msgspec
import numpy as np
import pytest

from foreband.inference import OnnxBackend, Repository
from foreband.schemas.errors import StateError
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import MAGIC, StateFile
from foreband.stream.state.log import StateLog
from foreband.stream.state.records import STATE_FORMAT
from tests.stream.piping import NOW, START, line, lines, window_of
from tests.stream.state.write_fixture import FIXTURES, SETTINGS, VALUES

FORMATS = [f"format-{number}" for number in range(1, STATE_FORMAT + 1)]


@pytest.fixture
def path(tmp_path):
    return shutil.copy(FIXTURES / FORMATS[-1] / "pipe.state", tmp_path / "state")


def from_file(path, settings=SETTINGS):
    pipe = Pipe(settings)
    with StateFile(path, pipe.shard):
        return pipe


def from_topic(name=FORMATS[-1], settings=SETTINGS):
    pipe = Pipe(settings)
    records = msgspec.msgpack.decode((FIXTURES / name / "topic.msgpack").read_bytes())
    StateLog(pipe.shard).restore(records)
    return pipe


def next_forecast(pipe):
    """Checks the stored window and watermark on the way."""
    np.testing.assert_equal(window_of(pipe.shard, "a"), VALUES[-98:])
    sent = [line(START + 119 * DAY, VALUES[-1]), line(START + 120 * DAY, VALUES[-7])]
    (forecast,) = pipe.feed(sent, NOW).forecasts
    return json.loads(forecast)


@pytest.mark.parametrize("name", FORMATS)
def test_every_released_state_opens(name, tmp_path):
    filed = from_file(shutil.copy(FIXTURES / name / "pipe.state", tmp_path / "state"))
    assert [revision[-1] for revision in filed.shard.groups.stores["default"]] == [4.5]
    for forecast in map(next_forecast, (filed, from_topic(name))):
        assert forecast["status"] == "fallback"
        assert forecast["median"] == pytest.approx(VALUES[-6:-4], abs=5)


@pytest.mark.parametrize("name", FORMATS)
def test_every_released_manifest_opens(name):
    model = Repository(FIXTURES / name / "models").open("default", 1)
    OnnxBackend().load(model)
    assert (model.manifest.horizon, model.manifest.levels) == (4, (0.05, 0.5, 0.95))


def test_a_register_of_format_1_goes_on_with_each_rise_under_its_own_day(tmp_path):
    """The file holds the running total of `VALUES`. That release named each rise a day too late."""
    path = shutil.copy(FIXTURES / "format-1-register" / "pipe.state", tmp_path / "state")
    pipe = from_file(path, Settings(step="1d", horizon=2, cumulative=True))
    (sent,) = pipe.feed([line(START + 120 * DAY, sum(VALUES) + VALUES[-7])], NOW).forecasts
    forecast = json.loads(sent)
    assert (forecast["status"], forecast["issued_at"]) == ("fallback", "2024-04-29T00:00:00Z")
    assert forecast["median"] == pytest.approx(VALUES[-6:-4], abs=1)


@pytest.mark.parametrize(
    "change",
    [{"horizon": 30}, {"coverages": (0.6,)}, {"calibrator": "aci"}, {"known": ()}, {"min": 0}],
)
def test_history_survives_a_change_of_the_forecasts(change, path):
    settings = SETTINGS.changed(**change)
    for pipe in (from_file(path, settings), from_topic(settings=settings)):
        forecast = next_forecast(pipe)
        assert len(forecast["median"]) == settings.horizon
        assert tuple(each["coverage"] for each in forecast["intervals"]) == settings.coverages


@pytest.mark.parametrize(
    "change", [{"step": "1h"}, {"cumulative": True}, {"aggregate": "sum"}, {"timezone": "CET"}]
)
def test_a_change_in_the_meaning_of_history_is_refused_with_the_remedy(change, path):
    settings = SETTINGS.changed(**change)
    for pipe in (from_file(path, settings), from_topic(settings=settings)):
        (letter,) = pipe.feed([line(START + 120 * DAY, 1)], NOW).dead_letters
        assert letter.kind == "unusable_state"
        assert re.search(f"learnt with {next(iter(change))} .*set it back", letter.reason)


def test_a_damaged_file_is_refused_and_left_alone(path):
    whole = path.read_bytes()
    header_end = 16 + int.from_bytes(whole[8:16])
    places = [*range(24), *range(24, len(whole), 997)]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in places]
    for damaged in [*flipped, whole[:-1], whole[:header_end], whole + b"\0", b"notes"]:
        path.write_bytes(damaged)
        with pytest.raises(StateError, match="damaged"):
            from_file(path)
        assert path.read_bytes() == damaged


def test_a_newer_format_is_refused(path):
    newer = bytearray(path.read_bytes())
    newer[len(MAGIC) + 8] = STATE_FORMAT + 1
    path.write_bytes(newer)
    with pytest.raises(StateError, match="newer release"):
        from_file(path)


def test_a_file_in_use_is_refused(path):
    with StateFile(path, Pipe(SETTINGS).shard), pytest.raises(StateError, match="another pipe"):
        from_file(path)


def test_a_place_that_cannot_be_written_is_found_at_the_start(path):
    for place in (path / "below-a-file", path.parent):
        with pytest.raises(StateError, match="state file"):
            from_file(place)


def test_tombstones_cover_every_key_of_an_expired_series():
    pipe = from_topic()
    keys = msgspec.msgpack.decode((FIXTURES / FORMATS[-1] / "topic.msgpack").read_bytes())
    pipe.feed(lines([1, 2, 3], "witness", NOW + 87 * DAY, DAY), NOW + 89 * DAY)
    assert pipe.shard.expire(NOW + 89 * DAY) == []
    pipe.feed(lines([4], "witness", NOW + 91 * DAY), NOW + 91 * DAY)
    tombstones = dict(StateLog(pipe.shard).tombstones(pipe.shard.expire(NOW + 91 * DAY)))
    assert tombstones.keys() >= keys.keys()
    assert "a" not in pipe.shard
