"""Every test here has the loopback server's URLs in its environment, so none calls the real one."""

import pytest

from foreband.weather import feed, history, open_meteo
from tests.weather.open_meteo import Server, seconds


class Clock:
    """Stands in for the module `time`. Sleeping past `end` is a Ctrl-C."""

    def __init__(self):
        self.now, self.end = seconds("2026-03-02T10:20Z"), float("inf")

    def time(self):
        return self.now

    monotonic = time

    def sleep(self, duration):
        self.now += duration
        if self.now > self.end:
            raise KeyboardInterrupt


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (feed, history, open_meteo):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture(autouse=True)
def server(clock, monkeypatch):
    with Server(clock) as server:
        monkeypatch.setenv("no_proxy", "*")
        for name, url in server.urls.items():
            monkeypatch.setenv(f"FOREBAND_WEATHER__{name.upper()}", url)
        yield server
