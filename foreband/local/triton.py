"""Run a local Triton Inference Server on the CPU, with its Python backend."""

import tempfile
import uuid
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from foreband.local.install import libpython_folder, triton_home, triton_venv
from foreband.local.process import Process
from foreband.local.server import HOST, Server, choose_ports

_FLAGS = (
    "--model-control-mode=explicit",
    "--disable-auto-complete-config",
    "--strict-readiness=false",  # or one failed load leaves the server unready for good
    "--exit-timeout-secs=3",
    "--allow-gpu-metrics=false",
    "--pinned-memory-pool-byte-size=0",
    "--http-thread-count=2",
    f"--grpc-address={HOST}",
    f"--http-address={HOST}",
    f"--metrics-address={HOST}",
)


@dataclass(frozen=True)
class TritonTls:
    """The PEM files that secure Triton's gRPC port.

    With `ca_file`, each client must show a certificate that this authority signed.
    """

    cert_file: Path
    key_file: Path
    ca_file: Path | None = None


class Triton(Server):
    """A server for the models in `repository`. It starts with none loaded; clients load them.

    `port` and `address` are for gRPC, and a `port` of 0 means any free one. Without `log`, the
    log is a temporary file.
    """

    def __init__(
        self,
        repository: Path | str,
        port: int = 0,
        tls: TritonTls | None = None,
        log: Path | None = None,
    ) -> None:
        self.repository = Path(repository).absolute()
        self.tls = tls
        if log is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="foreband-triton-")
            log = Path(self._scratch.name, "triton.log")
        ports = choose_ports(port, 2)
        super().__init__(ports, log)
        _, self.http_port, self.metrics_port = ports

    def _launch(self) -> Process:
        libpython, venv = libpython_folder(), triton_venv()
        self.repository.mkdir(parents=True, exist_ok=True)
        # The backend puts these paths into a shell command unquoted, so it gets plain links.
        links = Path(self._held.enter_context(tempfile.TemporaryDirectory(prefix="foreband-")))
        server, repository = links / "server", links / "models"
        server.symlink_to(triton_home(venv))
        repository.symlink_to(self.repository)
        shared_memory = f"foreband_{uuid.uuid4().hex}_"
        command = [
            str(server / "bin" / "tritonserver"),
            f"--model-repository={repository}",
            f"--backend-directory={server / 'backends'}",
            f"--backend-config=python,shm-region-prefix-name={shared_memory}",
            f"--grpc-port={self.port}",
            f"--http-port={self.http_port}",
            f"--metrics-port={self.metrics_port}",
            *_FLAGS,
            *(_tls_flags(self.tls) if self.tls else ()),
        ]
        environment = {
            # The backend ignores PYTHONPATH, and takes the venv of the first python3 it finds.
            "PATH": f"{venv / 'bin'}:/usr/bin:/bin",
            "LD_LIBRARY_PATH": str(libpython),
            "LC_ALL": "C.UTF-8",
            "OPENBLAS_NUM_THREADS": "1",
        }
        return Process(command, self.log, environment, shared_memory)

    def _is_ready(self, process: Process) -> bool:
        # Triton opens its gRPC port first, then this one, and that for metrics last.
        connection = HTTPConnection(HOST, self.http_port, timeout=2)
        try:
            connection.request("GET", "/v2/health/ready")
            ready = connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False
        finally:
            connection.close()
        return ready and "Started Metrics Service" in process.output()


def _tls_flags(tls: TritonTls) -> list[str]:
    flags = [
        "--grpc-use-ssl=true",
        f"--grpc-server-cert={tls.cert_file.absolute()}",
        f"--grpc-server-key={tls.key_file.absolute()}",
    ]
    if tls.ca_file:
        flags += ["--grpc-use-ssl-mutual=true", f"--grpc-root-cert={tls.ca_file.absolute()}"]
    return flags
