"""The ledgers and regressions of formats 2 and 3 go on as they would have in their own layout."""

import gzip

import msgspec
import numpy as np
import pytest

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.state.log import StateLog
from foreband.stream.state.records import Snapshot, pack, unpack
from tests.stream.core.cases import Driver, readings
from tests.stream.piping import load
from tests.stream.state.write_fixture import FIXTURES

FIXTURE = FIXTURES / "format-2-ledgers.msgpack.gz"
FORMAT_3 = FIXTURES / "format-3-ledgers.msgpack.gz"
"""Each was written by `write`, with the code of its format."""
STORED, LATER, UNTHINNED = 300, 30, 20
USUAL = ForecastSettings(horizon=30, coverages=(0.9,), known=("sun",), model="stand-in")
CASES = {"tracker": USUAL, "aci": USUAL.changed(calibrator="aci", compensation=False, horizon=5)}


def go_on(driver):
    """The forecasts of the later readings, and the losses of the model and the fallback."""
    sent = readings(driver.settings, load(STORED + LATER))[STORED:]
    issued = driver.step(sent).issued["default"]
    losses = [issued.chosen.results[key].scores.loss for key in ("stand-in:1", "fallback")]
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


@pytest.mark.parametrize("fixture", [FIXTURE, FORMAT_3], ids=["format-2", "format-3"])
@pytest.mark.parametrize("case", CASES)
def test_forecasts_in_flight_are_scored_and_learnt_from(case, fixture):
    """Those releases did not learn weights, so the model is kept from giving any away."""
    topic, *expected = msgspec.msgpack.decode(gzip.decompress(fixture.read_bytes()))[case]
    StateLog((driver := Driver(CASES[case].changed(give_way=False))).shard).restore(topic)
    (quantiles, losses), (old_quantiles, old_losses) = (
        map(np.array, each) for each in (go_on(driver), expected)
    )
    width = np.ptp(old_quantiles, axis=2).mean()
    differences = np.abs(quantiles - old_quantiles)[:, :UNTHINNED]
    # Those releases faded calibration, so a few bounds differ by more.
    assert max(differences[..., 1].max(), np.quantile(differences, 0.99)) < 0.02 * width
    # The journal is replayed by today's rules, so only the snapshot's forecasts must be the same.
    journalled = STORED - int.from_bytes(
        unpack(topic[b"a"], Snapshot).arrays["presence"]["sequence"], "little"
    )
    in_flight = np.arange(LATER)[:, None] + journalled <= np.arange(losses.shape[2])
    # Where today's ledger is thinner it scores fewer, but never another forecast than was issued.
    scored = np.isfinite(losses) & in_flight
    assert (np.isfinite(losses) == np.isfinite(old_losses))[..., :UNTHINNED].all()
    np.testing.assert_allclose(losses[scored], old_losses[scored], atol=0.002 * width)
    np.testing.assert_allclose(
        losses[1, :, :UNTHINNED], old_losses[1, :, :UNTHINNED], atol=0.002 * width
    )


def test_the_next_snapshot_clears_the_whole_ring_of_format_2():
    topic, *_ = msgspec.msgpack.decode(gzip.decompress(FIXTURE.read_bytes()))["aci"]
    (log := StateLog((driver := Driver(CASES["aci"])).shard)).restore(topic)
    topic.update(log.changes(driver.step(readings(driver.settings, load(STORED + LATER))[STORED:])))
    assert len(topic) > 30 and [key for key, value in topic.items() if value] == [b"a"]


@pytest.mark.parametrize("gave_way", [False, True])
def test_a_model_goes_on_in_the_ensemble_with_no_warm_up(gave_way):
    topic, *_ = msgspec.msgpack.decode(gzip.decompress(FORMAT_3.read_bytes()))["tracker"]
    snapshot = unpack(topic[b"a"], Snapshot)
    snapshot.arrays["model:stand-in:1"] |= {
        "combination": np.full(30, 0.3, "<f4").tobytes(),
        "skill.gives_way": bytes([gave_way]),
    }
    StateLog((driver := Driver(USUAL)).shard).restore({b"a": pack(snapshot)})
    taken = driver.shard.forecaster_of("a").presence.state.sequence[0]
    issued = driver.step(readings(USUAL, load(STORED + LATER))[taken:][:1]).issued["default"]
    assert issued.warm.all() and not issued.chosen.starts
    assert issued.chosen.gave_way.tolist() == [gave_way]
    np.testing.assert_allclose(issued.chosen.weights[0, :, 0], 1 if gave_way else 0.3, atol=1e-6)
