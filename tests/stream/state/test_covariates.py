"""A checkpoint keeps the covariates that resampling needs, at their own times."""

import numpy as np
import pytest

from foreband.arrays import NEVER
from foreband.schemas.messages import DEFAULT_GROUP, Covariates, Reading
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.groups import Groups
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import StateFile
from tests.stream.piping import NOW, START

SETTINGS = Settings(known=("heat",), past=("rain",), grace="6h", horizon=12)


@pytest.mark.parametrize("hours", [0.25, 1, 3, 24])
@pytest.mark.parametrize("shift", [0, HOUR // 2])
def test_a_pruned_checkpoint_gives_the_same_values_to_new_and_late_readings(hours, shift):
    state, restored = (PartitionState(Groups.of(SETTINGS), SETTINGS.input) for _ in range(2))
    whole, random = Groups.of(SETTINGS), np.random.default_rng(0)
    state.covariates.adopt("a", {}, NEVER)
    for time in range(START + shift, START + 240 * HOUR, int(hours * HOUR)):
        for lead in (30, 1):
            values = {"heat": random.normal(), "rain": random.normal()}
            record = Covariates(time, values, "a", available_at=time - lead * HOUR)
            state.covariates.add(record)
            whole.add_covariates(record)
    readings = [Reading("a", START + hour * HOUR, 1.0) for hour in range(200)]
    topic = dict(state.log.changes(state.shard.issue(state.shard.observe(readings, NOW), {})))
    restored.restore(topic | dict(state.covariates.changes(readings)))

    kept, everything = restored.shard.groups.stores[DEFAULT_GROUP], whole.stores[DEFAULT_GROUP]
    assert len(kept.tables("a")["heat"]) < len(everything.tables("a")["heat"]) * 0.6
    # A late reading asks only for its own step, and a new one for a whole horizon.
    for asked_hours, count in ((np.arange(193, 200), 1), (np.arange(199, 220), 12)):
        slots = START // HOUR + asked_hours
        asked = ["a"] * len(slots), slots, (slots + 1) * HOUR, count
        assert np.isfinite(everything.as_of(*asked)[:, :, 0]).all()
        np.testing.assert_array_equal(kept.as_of(*asked), everything.as_of(*asked))


def test_a_state_file_keeps_values_between_the_steps(tmp_path):
    saved, restored = Pipe(SETTINGS).shard, Pipe(SETTINGS).shard
    with StateFile(tmp_path / "state", saved) as file:
        saved.groups.add_covariates(Covariates(START + HOUR // 2, {"heat": 4.0}))
        file.save()
    with StateFile(tmp_path / "state", restored):
        store = restored.groups.stores[DEFAULT_GROUP]
        assert list(store) == [(None, "heat", START + HOUR // 2, NEVER, 4.0)]
