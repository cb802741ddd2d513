"""Writes the fixture of the current format: `python -m tests.stream.state.write_fixture`."""

from pathlib import Path

import msgspec

from foreband.inference import Repository
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import StateFile
from foreband.stream.state.log import StateLog
from foreband.stream.state.records import STATE_FORMAT
from tests import models
from tests.stream.piping import NOW, START, lines

FIXTURES = Path(__file__).with_name("fixtures")
SETTINGS = Settings(step="1d", horizon=2, known=("sun",))
VALUES = [100.0 + 10 * (day % 7) for day in range(120)]
COVARIATES = b'{"time": "2024-05-01T00:00Z", "covariates": {"sun": 4.5}}'


def write(folder):
    folder.mkdir(parents=True)  # a released fixture is never written again
    pipe = Pipe(SETTINGS)
    log, topic = StateLog(pipe.shard), {}
    for line in lines(VALUES, start=START, step=DAY):
        topic.update(log.changes(pipe.feed([line], NOW).outputs[0]))
    topic = {key: value for key, value in topic.items() if value}
    (folder / "topic.msgpack").write_bytes(msgspec.msgpack.encode(topic))
    pipe.feed([COVARIATES], NOW)
    StateFile(folder / "pipe.state", pipe.shard).save()
    models.publish(Repository(folder / "models"), hidden=2)
    for unneeded in ("models/default/.lock", "models/default/1/model.py"):
        (folder / unneeded).unlink(missing_ok=True)


if __name__ == "__main__":
    write(FIXTURES / f"format-{STATE_FORMAT}")
