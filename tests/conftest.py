"""Real servers, shared by the whole test run, and what keeps the run short."""

import gc
import sys
from collections import Counter
from contextlib import ExitStack, nullcontext

import pytest

from foreband.local import Kafka, Postgres, ServerUnavailable, Triton
from foreband.local.mosquitto import Mosquitto
from tests import shared
from tests.processes import forking
from tests.required import NOT_TESTED, missing

_SERVER_FIXTURES = {"kafka", "mosquitto", "postgres", "triton", "start", "start_for_module"}


def pytest_addoption(parser):
    parser.addoption(
        "--fresh-processes",
        action="store_true",
        help="start each worker and command in a new interpreter, instead of forking it",
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector away from the million objects that the imports make."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """Run the files that use servers first. They are the longest, and short files balance best.

    It also keeps tests that only compute from slowing a worker that has a timeout to meet.
    """
    early = {item.path for item in items if _SERVER_FIXTURES.intersection(item.fixturenames)}
    items.sort(key=lambda item: item.path not in early)


def pytest_unconfigure(config):
    """After pytest's own last line, which would make a run without the servers look complete."""
    if (terminal := config.pluginmanager.get_plugin("terminalreporter")) is None:
        return
    reasons = (report.longrepr[2] for report in terminal.stats.get("skipped", ()))
    counts = Counter(each[each.index(NOT_TESTED) :] for each in reasons if NOT_TESTED in each)
    for reason, count in sorted(counts.items()):
        terminal.write_line(f"{reason} (tests skipped: {count})", red=True, bold=True)
    if counts:
        terminal.write_line("This run proves nothing about those.", red=True, bold=True)


@pytest.fixture(scope="session", autouse=True)
def _processes(request):
    # Elsewhere the system's own libraries are not safe to use after a fork.
    can_fork = sys.platform == "linux" and not request.config.getoption("--fresh-processes")
    with forking() if can_fork else nullcontext():
        yield


@pytest.fixture(scope="session", autouse=True)
def _shared_folder(request, tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    shared.root = own.parent if hasattr(request.config, "workerinput") else own


def _start(server):
    try:
        return server.start()
    except ServerUnavailable as error:
        missing(type(server).__name__, error)


def _starter():
    with ExitStack() as servers:
        yield lambda server: servers.enter_context(_start(server))


@pytest.fixture
def start():
    """Starts a server for this test alone, which may then stop or freeze it."""
    yield from _starter()


@pytest.fixture(scope="module")
def start_for_module():
    """Starts a server that lasts until the last test of the file."""
    yield from _starter()


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """A broker. Give each test topics of its own."""
    with _start(Kafka(tmp_path_factory.mktemp("kafka"))) as server:
        yield server


@pytest.fixture
def mosquitto(start, tmp_path):
    """An MQTT broker for this test alone, since one starts in a moment."""
    return start(Mosquitto(tmp_path / "mosquitto"))


@pytest.fixture(scope="session")
def postgres():
    """A PostgreSQL at `postgres.url`. Give each test tables of its own."""
    with _start(Postgres()) as server:
        yield server


@pytest.fixture(scope="session")
def triton(tmp_path_factory):
    """A Triton. Publish into `triton.repository` under a name of your own, or anywhere else."""
    with _start(Triton(tmp_path_factory.mktemp("models"))) as server:
        yield server
