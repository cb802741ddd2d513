"""Running `foreband` as a user does."""

import sys

from tests.processes import run_python


def command(*arguments):
    return [sys.executable, "-m", "foreband", *map(str, arguments)]


def run(*arguments, stdin="", fails=False):
    """The finished process. A failure must be one clear line, and a success must not fail."""
    done = run_python(command(*arguments)[1:], stdin)
    assert "Traceback" not in done.stderr, done.stderr
    assert bool(done.returncode) == fails, done.stderr
    return done
