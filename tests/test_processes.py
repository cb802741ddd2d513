"""A forked process ends as a new interpreter would. Many tests of commands rely on that."""

import subprocess
import sys

import pytest

from tests.processes import run_python

SCRIPTS = {
    "success": "import sys; print(sys.argv[1:], input(), end='')",
    "status": "import sys; sys.exit(3)",
    "message": "import sys; sys.exit('error: no')",
    "exception": "raise ValueError('no')",
    "signal": "import os; os.kill(os.getpid(), 15)",
    "exit handler": "import atexit; atexit.register(print, 'last'); print('first')",
    "thread": "import threading; threading.Timer(0.1, print, ['late']).start()",
    "surroundings": "import os; print(os.getcwd(), os.environ['SAID'], 'HOME' in os.environ)",
}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_the_status_and_the_output_are_those_of_a_new_interpreter(script, tmp_path):
    arguments, environment = ["-c", script, "a b"], {"SAID": "this"}
    found = run_python(arguments, "typed\n", tmp_path, environment)
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    expected = subprocess.run([sys.executable, *arguments], input="typed\n", **options)
    assert (found.returncode, found.stdout) == (expected.returncode, expected.stdout)
    assert found.stderr.splitlines()[-1:] == expected.stderr.splitlines()[-1:]
