import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from foreband.local import ServerUnavailable, install


@pytest.fixture(autouse=True)
def bare_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("JAVA_HOME", raising=False)


def fake_program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def test_installers_at_once_build_once():
    builds = []

    def build(folder):
        time.sleep(0.1)
        builds.append(folder)

    with ThreadPoolExecutor(3) as pool:
        folders = list(pool.map(lambda _: install.cached("server", build), range(3)))
    assert folders == builds * 3


def test_an_interrupted_install_starts_afresh():
    def interrupted(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        install.cached("server", interrupted)
    folder = install.cached("server", lambda folder: (folder / "whole").touch())
    assert [path.name for path in folder.glob("[a-z]*")] == ["whole"]


def test_a_missing_or_old_java_is_named(tmp_path):
    with pytest.raises(ServerUnavailable, match="Java 17"):
        install.find_java()
    fake_program(tmp_path / "java", "echo 'openjdk version \"11.0.2\"' >&2")
    with pytest.raises(ServerUnavailable, match="Java 17"):
        install.find_java()


def test_a_missing_maven_is_named():
    with pytest.raises(ServerUnavailable, match="mvn is not on the PATH"):
        install.kafka_jars()


def test_a_failed_download_gives_its_cause_and_no_password(tmp_path):
    fake_program(tmp_path / "mvn", "echo '[ERROR] no route to https://me:pw@mirror.test'; exit 1")
    with pytest.raises(ServerUnavailable, match=r"network.*no route to https://mirror\.test"):
        install.kafka_jars()


def test_an_old_glibc_is_named(monkeypatch):
    monkeypatch.setattr("platform.libc_ver", lambda: ("glibc", "2.31"))
    with pytest.raises(ServerUnavailable, match=r"glibc 2\.35"):
        install.libpython_folder()
