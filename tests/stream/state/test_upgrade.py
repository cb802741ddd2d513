"""Format 2's ledgers and regressions go on in today's layout as they would have in their own."""

import gzip

import msgspec
import numpy as np
import pytest

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.state.log import StateLog
from tests.stream.core.cases import Driver, readings
from tests.stream.piping import load
from tests.stream.state.write_fixture import FIXTURES

FIXTURE = FIXTURES / "format-2-ledgers.msgpack.gz"
"""Written by `write`, with the release of format 2."""
STORED, LATER, UNTHINNED = 300, 30, 20
USUAL = ForecastSettings(horizon=30, coverages=(0.9,), known=("sun",), model="stand-in")
CASES = {"tracker": USUAL, "aci": USUAL.changed(calibrator="aci", compensation=False, horizon=5)}


def go_on(driver):
    """The forecasts of the later readings, and the losses of the model and the fallback."""
    sent = readings(driver.settings, load(STORED + LATER))[STORED:]
    issued = driver.step(sent).issued["default"]
    losses = [issued.results[key].scores.loss for key in ("stand-in:1", "fallback")]
    return [issued.quantiles.tolist(), np.array(losses).tolist()]


def write():
    cases = {}
    for name, settings in CASES.items():
        log, topic = StateLog((driver := Driver(settings)).shard), {}
        for reading in readings(settings, load(STORED + LATER))[:STORED]:
            topic.update(log.changes(driver.step([reading])))
        cases[name] = topic, *go_on(driver)
    with FIXTURE.open("xb") as file:
        file.write(gzip.compress(msgspec.msgpack.encode(cases), mtime=0))


@pytest.mark.parametrize("case", CASES)
def test_forecasts_in_flight_are_scored_and_learnt_from(case):
    topic, *expected = msgspec.msgpack.decode(gzip.decompress(FIXTURE.read_bytes()))[case]
    StateLog((driver := Driver(CASES[case])).shard).restore(topic)
    (quantiles, losses), (old_quantiles, old_losses) = (
        map(np.array, each) for each in (go_on(driver), expected)
    )
    width = np.ptp(old_quantiles, axis=2).mean()
    near = np.s_[:, :UNTHINNED]
    np.testing.assert_allclose(quantiles[near], old_quantiles[near], atol=0.02 * width)
    # Where today's ledger is thinner it scores fewer, but never another forecast than was issued.
    in_flight = np.arange(LATER)[:, None] < np.arange(losses.shape[2]) - 20
    scored = np.isfinite(losses) & in_flight
    np.testing.assert_allclose(losses[scored], old_losses[scored], atol=0.002 * width)
    np.testing.assert_allclose(
        losses[..., :UNTHINNED], old_losses[..., :UNTHINNED], atol=0.002 * width
    )


def test_the_next_snapshot_clears_the_whole_ring_of_format_2():
    topic, *_ = msgspec.msgpack.decode(gzip.decompress(FIXTURE.read_bytes()))["aci"]
    (log := StateLog((driver := Driver(CASES["aci"])).shard)).restore(topic)
    topic.update(log.changes(driver.step(readings(driver.settings, load(STORED + LATER))[STORED:])))
    assert len(topic) > 30 and [key for key, value in topic.items() if value] == [b"a"]
