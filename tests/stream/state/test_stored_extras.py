"""What only some deployments store: gates, totals, covariates, sources and a hierarchy.

`python -m tests.stream.state.test_stored_extras` wrote the fixture, which is never written again.
"""

import gzip
import json

import msgspec
import pytest
from aiokafka import OffsetAndMetadata

from foreband.schemas.hierarchy import Hierarchy
from foreband.schemas.messages import DEFAULT_GROUP, Covariates, Reading
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.groups import Groups
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.state.covariate_index import CovariateIndex, bucket_of
from foreband.stream.state.covariates import CHECKPOINT_RECORDS
from tests.stream.piping import START
from tests.stream.state.write_fixture import FIXTURES, VALUES

FIXTURE = FIXTURES / "format-2-extras.msgpack.gz"
SETTINGS = Settings(
    step="1d", horizon=3, known=("sun",), gate="10:00", totals=True, reissue_when_late=True
)
TREES = Trees(Hierarchy([(1, "top", "a")]), SETTINGS.group(), 0)
LAST = START + (len(VALUES) - 1) * DAY


def fresh():
    return PartitionState(Groups.of(SETTINGS), SETTINGS.input), TREES.open()


def write():
    (state, stage), topic = fresh(), {}

    def issue(batch):
        topic.update(state.log.changes(output := state.shard.issue(batch, {})))
        stage.take(TREES.parts(state.shard, output), 0)
        stage.close_all()

    for day, value in enumerate(VALUES):
        issue(
            state.shard.observe([Reading("a", START + day * DAY, value)], START + (day + 1) * DAY)
        )
        issue(state.shard.tick(START + (day + 1) * DAY + DAY // 2 - 1))
    for _ in range(3):
        issue(state.shard.tick(LAST + 3 * DAY - 1))
    held = state.covariates
    held.adopt("a", {}, START)
    for series in ("a", None):
        held.add(Covariates(LAST + DAY, {"sun": 4.5}, series))
    held.offsets, held.indexes = {0: 7}, {0: CovariateIndex()}
    held.indexes[0].note(5, bucket_of("b"), LAST)
    held.unsaved_records = CHECKPOINT_RECORDS
    topic.update([*held.changes([]), *state.change_owners({"a": "power,site=north"})])
    with FIXTURE.open("xb") as file:
        file.write(gzip.compress(msgspec.msgpack.encode([topic, dict(stage.records())]), mtime=0))


@pytest.fixture
def restored():
    topic, trees = msgspec.msgpack.decode(gzip.decompress(FIXTURE.read_bytes()))
    state, stage = fresh()
    state.restore(topic)
    stage.restore(trees)
    return state, stage, topic, trees


def test_no_gate_or_revision_is_issued_again_and_the_next_is(restored):
    shard = restored[0].shard
    assert not shard.tick(LAST + 3 * DAY - 1).questions
    (schedule,) = shard.issue(shard.tick(LAST + 4 * DAY - 1), {}).schedules
    assert json.loads(schedule.forecast)["day"] == "2024-05-03"
    (revision,) = shard.issue(shard.tick(LAST + 4 * DAY - 1, is_last=True), {}).forecasts
    assert revision.revision == 2


def test_every_stored_array_is_still_read(restored):
    state, _, topic, _ = restored
    stored = msgspec.msgpack.decode(topic[b"a"][5:])["arrays"]
    ours = state.shard.forecaster_of("a").dump("a")
    for name in ("paths", "paths:10:00", "latest", "revisions", "gates"):
        assert stored[name].keys() <= ours[name].keys()


def test_covariates_and_sources_open(restored):
    state = restored[0]
    held, store = state.covariates, state.shard.groups.stores[DEFAULT_GROUP]
    assert {(series, value) for series, *_, value in store} == {("a", 4.5), (None, 4.5)}
    assert store.tables("a")["sun"]["time"] == store.tables(None)["sun"]["time"] == LAST + DAY
    assert (held.since, held.offsets) == ({"a": START}, {0: 7})
    assert list(held.indexes[0].spans([bucket_of("b")], LAST, 7)) == [range(7)]
    assert state.owners == {"a": "power,site=north"}


def test_a_hierarchy_opens_whole(restored):
    _, stage, _, trees = restored
    assert dict(stage.records()) == trees and not stage.changes()


def test_a_commit_opens_with_its_metadata_or_with_anyone_elses():
    ours = '{"id":"x","state_end":9,"series":2,"placements":1}'
    assert Commit.decode(OffsetAndMetadata(5, ours)) == Commit(5, "x", 9, 2, 1)
    assert {Commit.decode(OffsetAndMetadata(5, each)) for each in ("", "note", None)} == {Commit(5)}


if __name__ == "__main__":
    write()
