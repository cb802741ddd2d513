"""The example's decision. tests/system/test_operations.py runs it on a real topic."""

import asyncio
from datetime import UTC, datetime

import pytest

from examples.controller import control, decide
from foreband.local.server import choose_ports

NOW = datetime(2026, 3, 1, 13, 5, tzinfo=UTC)


@pytest.mark.parametrize(
    ("upper", "changes", "command"),
    [
        ([90, 90, 90, 101, 90], {}, "shed"),
        ([90, 90, 90, 100, 500], {}, "release"),
        ([101] * 5, {"status": "fallback"}, "shed"),
        ([101] * 5, {"status": "warming_up"}, None),
        ([90] * 5, {"issued_at": "2026-03-01T10:00:00Z"}, None),
    ],
)
def test_it_acts_on_the_near_upper_bound_of_a_fresh_forecast(upper, changes, command):
    intervals = [{"coverage": 0.9, "upper": upper}, {"coverage": 0.95, "upper": [999] * 5}]
    forecast = {"issued_at": "2026-03-01T12:00:00Z", "status": "ok", "intervals": intervals}
    assert decide(forecast | changes, 100, NOW) == command


def test_brokers_that_are_down_give_one_line():
    with pytest.raises(SystemExit, match="cannot reach Kafka"):
        asyncio.run(control(f"127.0.0.1:{choose_ports(0, 0)[0]}", "forecasts", 100))
