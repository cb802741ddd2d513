"""`foreband compile`, and what the commands say while they compile."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from foreband import jit
from foreband.cli.printing import progress_bar

READING = '{"series": "a", "time": "2026-01-01T00:00Z", "value": 1}'
UNCOMPILED = """
import sys
from numba.core.dispatcher import Dispatcher
from foreband.stream.trial import compile_kernels

compile_kernels()
for name, module in list(sys.modules.items()):
    for key, each in vars(module).items() if name.startswith("foreband") else ():
        # A decomposer's inner kernels are linked into the outer one, and need not be loaded.
        if isinstance(each, Dispatcher) and not each.signatures and "decomposers" not in name:
            print(name, key)
"""


def run(*command, stdin="", **environment):
    options = {"capture_output": True, "text": True, "env": os.environ | environment}
    done = subprocess.run(command, input=stdin, **options)
    assert done.returncode == 0, done.stderr
    return done


def test_it_reaches_every_kernel_of_the_service():
    assert run(sys.executable, "-c", UNCOMPILED).stdout == ""


def test_pipe_compiles_a_damaged_kernel_again_and_says_so_in_json(tmp_path):
    pipe = sys.executable, "-m", "foreband", "pipe"
    before = run(*pipe, stdin=READING)
    folder = tmp_path / "foreband/kernels"
    folder.mkdir(parents=True)
    for file in jit.cache_folder().glob("foreband.stream.*"):
        if "_write_quantiles" in file.name:
            (folder / file.name).touch()
        else:
            (folder / file.name).symlink_to(file)
    after = run(*pipe, stdin=READING, XDG_CACHE_HOME=str(tmp_path), XDG_DATA_DIRS=str(tmp_path))
    assert after.stdout == before.stdout
    damaged, compiling = map(json.loads, after.stderr.splitlines())
    assert damaged["kind"] == compiling["kind"] == "notice"
    assert "damaged" in damaged["message"] and "compiling" in compiling["message"]


@pytest.mark.parametrize(("is_compiling", "shown"), [(True, "compiling"), (False, "[b]replaying")])
def test_a_progress_bar_says_when_it_waits_for_the_compiler(
    is_compiling, shown, monkeypatch, capsys
):
    monkeypatch.setattr(jit, "is_compiling", lambda: is_compiling)
    with progress_bar("[b]replaying"):
        pass
    assert capsys.readouterr().err.startswith(shown)


@pytest.mark.slow
def test_with_the_kernels_of_an_image_nothing_compiles(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = Path(__file__).parents[2] / "deploy/compile-kernels.sh"
    run("sh", script, tmp_path / "share", PATH=path)
    places = {"XDG_DATA_DIRS": str(tmp_path / "share"), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert run("foreband", "compile", PATH=path, **places).stderr == ""
    done = run("foreband", "pipe", stdin=READING, PATH=path, **places)
    assert json.loads(done.stdout)["median"][0] == 1 and done.stderr == ""
    assert not (tmp_path / "cache").exists()
