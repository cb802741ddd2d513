"""The cache of compiled kernels, tried on a small project whose files the tests can edit."""

import importlib
import logging
import resource
import signal
import sys
import uuid
from typing import NamedTuple

import numpy as np
import pytest
from numba import config

from foreband.jit import cache, is_compiling, kernels

PARTS = '''
from foreband.jit import routine

FACTOR = 2.0
UNUSED = 1

@routine
def scaled(value):
    """Scale it."""
    return FACTOR * value  # plainly

def python_only():
    return 1
'''
LOOP = """
from foreband.jit import kernel
from . import parts

@kernel
def total(state):
    result = 0.0
    for value in state.values:
        result += parts.scaled(value)
    return result
"""


class State(NamedTuple):
    values: np.ndarray
    others: np.ndarray


class Project:
    def __init__(self, folder):
        self.name = f"project_{uuid.uuid4().hex}"
        self.package, self.cache = folder / self.name, folder / "cache/foreband/kernels"
        self.package.mkdir()
        for name, text in {"__init__": "", "parts": PARTS, "loop": LOOP}.items():
            (self.package / f"{name}.py").write_text(text)

    def edit(self, old, new):
        assert old in PARTS
        (self.package / "parts.py").write_text(PARTS.replace(old, new))

    def run(self, state=None):
        """Import the project afresh. Returns the result, and whether that had to compile."""
        for name in [name for name in sys.modules if name.startswith(self.name)]:
            del sys.modules[name]
        total = importlib.import_module(f"{self.name}.loop").total
        result = total(state or State(np.arange(4.0), np.ones(4)))
        return result, "compiled" if total.stats.cache_misses else "loaded"


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_DATA_DIRS", str(tmp_path / "share"))
    return Project(tmp_path)


def test_a_kernel_compiles_once_and_says_so(project, caplog, monkeypatch):
    kernels._announce.cache_clear()
    seen = []
    optimise = kernels.KernelLibrary._optimize_final_module
    monkeypatch.setattr(
        kernels.KernelLibrary,
        "_optimize_final_module",
        lambda library: (seen.append(is_compiling()), optimise(library)),
    )
    assert [project.run(), project.run()] == [(12, "compiled"), (12, "loaded")]
    assert seen == [True] and not is_compiling()
    (said,) = caplog.messages
    assert said.startswith("compiling") and str(project.cache) in said


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("# plainly", "# in a\n    # longer way", (12, "loaded")),
        ("Scale it.", "Return twice the value.", (12, "loaded")),
        ("UNUSED = 1", "UNUSED = 2", (12, "loaded")),
        ("return 1", "return 2", (12, "loaded")),
        ("FACTOR = 2.0", "FACTOR = 3.0", (18, "compiled")),
        ("FACTOR * value", "FACTOR + value", (14, "compiled")),
        ("import routine", "import vector_routine as routine", (12, "compiled")),
    ],
)
def test_only_a_change_of_compiled_code_compiles_again(project, old, new, expected):
    project.run()
    project.edit(old, new)
    assert project.run() == expected


def test_a_change_in_the_order_of_a_tuples_fields_compiles_again(project):
    project.run()
    swapped = NamedTuple("State", [("others", np.ndarray), ("values", np.ndarray)])  # noqa: UP014
    swapped.__module__ = State.__module__
    assert project.run(swapped(np.ones(4), np.arange(4.0))) == (12, "compiled")


def test_a_call_holds_no_array_afterwards(project):
    state = State(np.arange(4.0), np.ones(4))
    before = sys.getrefcount(state.values)
    project.run(state)
    after = sys.getrefcount(state.values)
    assert after == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
    ],
    ids=["emptied", "cut short", "one bit"],
)
def test_a_damaged_file_is_replaced(project, caplog, damage):
    project.run()
    (file,) = project.cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [project.run(), project.run()] == [(12, "compiled"), (12, "loaded")]
    assert "is damaged" in caplog.text


def test_with_no_writable_place_it_runs_uncached(project, caplog):
    project.cache.parents[1].touch()  # a file in the folder's place stops root too
    assert [project.run(), project.run()] == [(12, "compiled")] * 2
    assert caplog.text.count("cannot write") == 1


def test_a_write_that_fails_halfway_leaves_nothing_behind(project, caplog):
    """The kernel refuses to let a file grow, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        result = project.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert result == (12, "compiled") and not list(project.cache.iterdir())
    assert [each.levelno for each in caplog.records if "cannot write" in each.message] == [
        logging.WARNING
    ]


def test_kernels_that_came_with_an_image_are_loaded(project, tmp_path):
    project.run()
    (tmp_path / "cache").rename(tmp_path / "share")
    assert project.run() == (12, "loaded") and not project.cache.exists()


def test_code_for_a_common_processor_is_used_only_where_it_can_run():
    def runnable(features):
        return [name for _, name, _ in cache._runnable(("x86_64-linux", "own", features))]

    modern = ",".join(f"+{name}" for name in cache._X86_64_V3)
    assert runnable(modern) == ["own", "x86-64-v3", "generic"]
    assert runnable(modern.replace("+avx2", "-avx2")) == ["own", "generic"]
