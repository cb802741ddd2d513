"""Install Kafka with Maven and Triton with pip, into the user's cache."""

import ctypes.util
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

from foreband.local.process import Command, Process
from foreband.schemas.errors import ForebandError

KAFKA_VERSION = "4.1.1"
PYTRITON_VERSION = "0.7.0"

_PYTHON = sysconfig.get_python_version()
_JARS = (
    ("org.apache.kafka", "kafka_2.13", KAFKA_VERSION),
    ("org.apache.kafka", "kafka-tools", KAFKA_VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),
)


class ServerUnavailable(ForebandError):
    """This machine cannot install or run a server. The message says what is missing."""


def cached(name: str, build: Callable[[Path], None]) -> Path:
    """Return the folder `name` in the user's cache, after having `build` fill it if necessary.

    A folder whose build was interrupted is emptied and built again. Processes that ask at the same
    time wait for a single build. Raises ServerUnavailable if the cache cannot be written.
    """
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "foreband"
    folder = root / name
    complete = folder / ".complete"
    try:
        if not complete.exists():
            root.mkdir(parents=True, exist_ok=True)
            with FileLock(root / f"{name}.lock"):
                if not complete.exists():
                    shutil.rmtree(folder, ignore_errors=True)
                    folder.mkdir()
                    build(folder)
                    complete.touch()
    except OSError as error:
        raise ServerUnavailable(
            f"cannot install into {root}: {error.strerror}; set XDG_CACHE_HOME to another folder"
        ) from None
    return folder


def find_java() -> str:
    """Return the path of a Java of version 17 or newer, from JAVA_HOME or else from the PATH.

    Raises ServerUnavailable if there is none.
    """
    if os.name != "posix":
        raise ServerUnavailable("the local Kafka needs Linux or macOS")
    home = os.environ.get("JAVA_HOME")
    for java in (home and shutil.which("java", path=Path(home, "bin")), shutil.which("java")):
        if java:
            banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
            if (match := re.search(r'version "([0-9]+)', banner)) and int(match[1]) >= 17:
                return str(Path(java).absolute())
    raise ServerUnavailable("Kafka needs Java 17 or newer, and none is in JAVA_HOME or on the PATH")


def kafka_jars() -> Path:
    """Return the folder that holds Kafka's jars, which Maven downloads on first use."""
    return cached(f"kafka-{KAFKA_VERSION}", _build_kafka) / "libs"


def libpython_folder() -> Path:
    """Return the folder in which Triton's Python backend should look for the shared libpython.

    Raises ServerUnavailable if this system or this Python cannot run Triton.
    """
    library, release = platform.libc_ver()
    if library != "glibc" or tuple(map(int, release.split(".")[:2])) < (2, 35):
        raise ServerUnavailable("Triton needs Linux with glibc 2.35 or newer")
    if sys.version_info >= (3, 13):  # its stubs need numpy 1, which has no wheels there
        raise ServerUnavailable(f"Triton needs Python 3.11 or 3.12, and this is {_PYTHON}")
    folders = [Path(sys.base_prefix, "lib"), Path(sysconfig.get_config_var("LIBDIR") or "/")]
    for folder in folders:
        if (folder / f"libpython{_PYTHON}.so.1.0").exists():
            return folder
    if ctypes.util.find_library(f"python{_PYTHON}"):
        return folders[0]  # any folder will do, since the library is on the system's search path
    raise ServerUnavailable(
        f"Triton needs a shared libpython{_PYTHON}; install that package, "
        "or use a Python built with --enable-shared"
    )


def triton_venv() -> Path:
    """Return the virtual environment that holds Triton, which pip installs on first use.

    It has the same Python and the same version of ONNX Runtime as this process, so that a model
    gives the same numbers in both.
    """
    python = f"python{_PYTHON}-{zlib.crc32(os.fsencode(sys.base_prefix)):08x}"
    name = f"triton-{PYTRITON_VERSION}-onnxruntime{version('onnxruntime')}-{python}"
    return cached(name, _build_triton)


def triton_home(venv: Path) -> Path:
    """Return the folder inside `venv` that holds Triton's `bin` and `backends`."""
    return venv / "lib" / f"python{_PYTHON}" / "site-packages" / "pytriton" / "tritonserver"


def _build_kafka(folder: Path) -> None:
    if not (maven := shutil.which("mvn")):
        raise ServerUnavailable("Kafka is installed with Maven, and mvn is not on the PATH")
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{artifact}</artifactId>"
        f"<version>{release}</version></dependency>"
        for group, artifact, release in _JARS
    )
    (folder / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>foreband</groupId>"
        "<artifactId>kafka</artifactId><version>1</version>"
        f"<dependencies>{dependencies}</dependencies></project>"
    )
    print(f"Installing Kafka {KAFKA_VERSION} into {folder}", file=sys.stderr)
    # Without -U, Maven would remember a failed download for a day.
    goal = ["-B", "-q", "-U", "dependency:copy-dependencies", "-DoutputDirectory=libs"]
    _run([maven, *goal], folder, "Maven could not fetch Kafka; is the network up?")


def _build_triton(folder: Path) -> None:
    print(f"Installing Triton into {folder}", file=sys.stderr)
    _run([sys.executable, "-I", "-m", "venv", folder], folder, "Triton needs Python's venv module.")
    python = folder / "bin" / "python"
    pip: Command = [python, "-I", "-m", "pip", "install", "--only-binary=:all:", "--no-compile"]
    failure = "pip could not fetch Triton; is the network up?"
    _run([*pip, "--no-deps", f"nvidia-pytriton=={PYTRITON_VERSION}"], folder, failure)
    # With numpy 2, the Python backend reports success and returns empty tensors.
    _run([*pip, "numpy==1.26.4", f"onnxruntime=={version('onnxruntime')}"], folder, failure)
    server = triton_home(folder)
    stub = server / "python_backend_stubs" / _PYTHON / "triton_python_backend_stub"
    shutil.copy(stub, server / "backends" / "python")


def _run(command: Command, folder: Path, failure: str) -> None:
    process = Process(command, folder / "install.log")
    if not process.succeeds():
        raise ServerUnavailable(f"{failure} {process.cause()} (see {process.log})")
