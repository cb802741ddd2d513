"""The deployment files, and the programs that check them."""

import subprocess
from pathlib import Path

import yaml

from foreband.local import ServerUnavailable
from tests.install import prometheus_path
from tests.required import missing

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def prometheus_program(name):
    """`prometheus` or `promtool`. Without it a test is skipped, but in CI it fails."""
    try:
        return prometheus_path(name)
    except ServerUnavailable as error:
        missing(name, error)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def read_yaml(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def rules(file):
    groups = read_yaml(f"prometheus/{file}")["groups"]
    return [rule for group in groups for rule in group["rules"]]
