"""Fetch the programs that tests need into the user's cache, without root.

A test fetches what it needs when it first runs. `make fetch` runs this module, which fetches
everything at once, so that the downloads can overlap with other work.
"""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from foreband.local.install import (
    ServerUnavailable,
    cached,
    kafka_jars,
    libpython_folder,
    triton_venv,
)
from tests.system.apicurio import apicurio_jar

# A fresh machine has no package lists, and only root may write the system's, so apt keeps lists of
# its own here. The hooks that follow an update look after the system's files, and are left out.
_APT_CONFIGURATION = """
Dir::State::Lists "{scratch}/lists";
Dir::Cache "{scratch}";
Acquire::Languages "none";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
"""


def prometheus_path(name):
    """Return the path of `prometheus` or `promtool`, from the PATH or else from apt's package."""
    if path := shutil.which(name):
        return path
    if not (shutil.which("apt-get") and shutil.which("dpkg-deb")):
        raise ServerUnavailable("it is not on the PATH; install prometheus")
    return str(cached("prometheus", _unpack_prometheus) / name)


def _unpack_prometheus(folder):
    """Download the distribution's package, which apt verifies, and keep its two programs."""
    print(f"Installing Prometheus into {folder}", file=sys.stderr)
    scratch = folder / "scratch"
    (scratch / "lists" / "partial").mkdir(parents=True)
    (scratch / "apt.conf").write_text(_APT_CONFIGURATION.format(scratch=scratch))
    apt = ["apt-get", "--config-file", "apt.conf"]
    _run([*apt, "update"], scratch)
    for name in ("prometheus", "promtool"):
        program = scratch / "usr" / "bin" / name
        if not program.exists():  # newer distributions give promtool a package of its own
            _run([*apt, "download", name], scratch)
            _run(["dpkg-deb", "--extract", *scratch.glob(f"{name}_*.deb"), "."], scratch)
        program.rename(folder / name)
        _run([folder / name, "--version"], folder)
    shutil.rmtree(scratch)


def _run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise ServerUnavailable(f"apt could not supply it ({cause}); install prometheus")


def _fetch(*steps):
    for step in steps:
        with suppress(ServerUnavailable):  # the tests that need it will say what is missing
            step()


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        fetches = [
            pool.submit(_fetch, kafka_jars, apicurio_jar),  # two Mavens would share one repository
            pool.submit(_fetch, lambda: libpython_folder() and triton_venv()),
            pool.submit(_fetch, lambda: prometheus_path("promtool")),
        ]
    for each in fetches:
        each.result()
