import pytest

from foreband.local.server import choose_ports
from tests.commands import run


@pytest.mark.parametrize("words", [("tail", "--count"), ("replay", "load.csv", "--rate")])
def test_a_negative_limit_is_refused(words):
    done = run(*words, -1, "--brokers", f"127.0.0.1:{choose_ports(0, 0)[0]}", fails=True)
    assert done.stderr.startswith(f"error: {words[-1]} must not be negative")
