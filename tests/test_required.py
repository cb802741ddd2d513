"""What a test run says when a server or a program is not there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = [
    "tests/local/test_kafka.py::test_a_failed_start_gives_the_cause_from_the_log",
    "tests/stream/monitor/test_page.py",
    "tests/deploy/test_rules.py::test_promtool_accepts_the_configuration",
]


def run_with_nothing_installed(folder, ci, *flags):
    environment = os.environ | {
        "CI": ci,
        "PATH": "",
        "JAVA_HOME": "",
        "XDG_CACHE_HOME": str(folder),
    }
    command = [sys.executable, "-m", "pytest", "-q", *flags, *TESTS]
    root = Path(__file__).parents[1]
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("flags", [(), ("--numprocesses", "1")])
def test_the_last_lines_name_what_was_not_tested(flags, tmp_path):
    done = run_with_nothing_installed(tmp_path, "", *flags)
    kafka, chromium, promtool, verdict = done.stdout.splitlines()[-4:]
    assert done.returncode == 0
    assert kafka.startswith("NOT TESTED: Kafka") and chromium.startswith("NOT TESTED: chromium")
    assert promtool.startswith("NOT TESTED: promtool")
    assert "proves nothing" in verdict


def test_in_ci_it_fails(tmp_path):
    done = run_with_nothing_installed(tmp_path, "true")
    assert done.returncode == 1
    assert "Kafka is needed in CI" in done.stdout and "chromium is needed in CI" in done.stdout
    assert "promtool is needed in CI" in done.stdout
