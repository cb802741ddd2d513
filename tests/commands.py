"""Running `foreband` as a user does."""

import subprocess
import sys


def command(*arguments):
    return [sys.executable, "-m", "foreband", *map(str, arguments)]


def run(*arguments, stdin="", fails=False):
    """The finished process. A failure must be one clear line, and a success must not fail."""
    done = subprocess.run(
        command(*arguments), input=stdin, capture_output=True, text=True, timeout=900
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert bool(done.returncode) == fails, done.stderr
    return done
