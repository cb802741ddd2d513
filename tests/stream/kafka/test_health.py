from types import SimpleNamespace

import pytest

from foreband.stream.kafka import health as module


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    return clock


def test_a_long_restore_is_alive_for_as_long_as_it_moves(clock):
    health = module.Health(10)
    for clock.now in range(0, 3600, 14):
        assert health.alive() is None
        health.progress("restoring state", waiting_seconds=5)
    assert health.ready() == "restoring state"
    clock.now += 16
    assert health.alive() == "no progress while restoring state"


def test_failing_again_and_again_is_no_progress(clock):
    health = module.Health(10)
    for _ in range(5):
        health.progress()
        assert health.ready() is None
        health.failed("fenced")
    assert "fenced" in health.alive()
    health.recovered()
    assert health.alive() is None
