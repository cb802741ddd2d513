import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg
import pytest

from foreband.inference import Repository, TritonBackend
from foreband.local.server import choose_ports
from foreband.schemas.settings import InferenceSettings
from tests import models

RUN = """import sys, pathlib, foreband.local
foreband.local.run_stack(pathlib.Path(sys.argv[1]), *map(int, sys.argv[2:]))"""


def descendants(pid):
    """The names, by id, of the processes under `pid`."""
    table = subprocess.check_output(["ps", "-Ao", "pid=,ppid=,comm="], text=True)
    rows = [line.split(maxsplit=2) for line in table.splitlines()]
    found, parents = {}, [pid]
    for parent in parents:
        children = {int(child): name for child, above, name in rows if int(above) == parent}
        found |= children
        parents += children
    return found


def is_alive(pid):
    try:
        return "(zombie)" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


@pytest.fixture
def stack(kafka, triton, tmp_path):
    """A stack with a model loaded. The shared servers prove that this machine can run one."""
    kafka_port, triton_port = choose_ports(0, 1)
    command = [sys.executable, "-c", RUN, tmp_path, str(kafka_port), str(triton_port)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            settings = InferenceSettings(deadline_seconds=10)
            with closing(TritonBackend(f"127.0.0.1:{triton_port}", settings)) as backend:
                backend.load(models.publish(Repository(tmp_path / "models")))
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [
        ("stack", signal.SIGINT, 0),
        ("stack", signal.SIGTERM, 0),
        ("stack", signal.SIGKILL, -9),
        ("tritonserver", signal.SIGKILL, 1),
    ],
)
def test_nothing_is_left_behind(stack, victim, number, status):
    processes = descendants(stack.pid)
    pids = {name: pid for pid, name in processes.items()} | {"stack": stack.pid}
    assert {"java", "tritonserver", "triton_python_b"} <= pids.keys()
    mapped = Path(f"/proc/{pids['tritonserver']}/maps").read_text().split()
    regions = [Path(word) for word in mapped if word.startswith("/dev/shm/")]
    assert regions

    os.kill(pids[victim], number)
    printed, errors = stack.communicate(timeout=60)
    assert (stack.returncode, printed) == (status, "")
    assert ("Triton has died" in errors) == (victim == "tritonserver")
    deadline = time.monotonic() + 10
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_alive, processes))
    assert not any(region.exists() for region in regions)


@pytest.mark.slow
def test_it_runs_postgres_too_and_keeps_the_password_in_a_private_file(kafka, triton, postgres):
    with TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # as root, the server runs as another user
        ports = map(str, choose_ports(0, 2))
        script = RUN.replace("*map(int, sys.argv[2:])", "{}, {}, None, 1, {}".format(*ports))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            [sys.executable, "-c", script, folder], text=True, **pipes
        ) as process:
            try:
                assert process.stdout.readline() == "ready\n"
                file = Path(folder, "postgres.url")
                with psycopg.connect(file.read_text()) as connection:
                    password = connection.info.password
                assert file.stat().st_mode & 0o777 == 0o600
            finally:
                process.terminate()
            assert password not in process.stderr.read() and process.wait() == 0
