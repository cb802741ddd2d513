"""Real servers, shared by the whole test run."""

import os
from contextlib import ExitStack

import pytest

from foreband.local import Kafka, ServerUnavailable, Triton


def _start(server):
    try:
        return server.start()
    except ServerUnavailable as error:
        if os.environ.get("CI", "").lower() == "true":
            raise
        pytest.skip(str(error))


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


@pytest.fixture(scope="session")
def triton(tmp_path_factory):
    """A Triton. Publish into `triton.repository` under a name of your own, or anywhere else."""
    with _start(Triton(tmp_path_factory.mktemp("models"))) as server:
        yield server
