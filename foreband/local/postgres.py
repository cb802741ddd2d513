"""Run a local PostgreSQL, from the programs that the system has installed."""

import os
import secrets
import shutil
import signal
import tempfile
from contextlib import suppress
from pathlib import Path

from foreband.local.install import ServerUnavailable
from foreband.local.process import Process
from foreband.local.server import HOST, Server, choose_ports
from foreband.schemas.errors import ForebandError

USER = "foreband"


class Postgres(Server):
    """A cluster of its own, with the database `postgres` and one user, who needs a password.

    Its data and its log are kept in `directory`, or else in a temporary folder. A `port` of 0 means
    any free one. PostgreSQL will not run as root, so for root it runs as `postgres` or `nobody`,
    who must then be able to reach `directory`.
    """

    def __init__(self, directory: Path | str | None = None, port: int = 0) -> None:
        if directory is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="foreband-postgres-")
            directory = self._scratch.name
        self.directory = Path(directory).absolute()
        super().__init__(choose_ports(port, 0), self.directory / "postgres.log")

    @property
    def url(self) -> str:
        """Return the URL with which to connect, password included. Start the server first."""
        password = (self.directory / "password").read_text()
        return f"postgresql://{USER}:{password}@{self.address}/postgres"

    def stop(self) -> None:
        """Shut the server down without waiting for its clients to leave."""
        if self.running:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGINT)
        super().stop()

    def _launch(self) -> Process:
        programs, data, environment = _programs(), self.directory / "data", {"LC_ALL": "C"}
        if not (password := self.directory / "password").exists():
            password.touch(0o600)
            password.write_text(secrets.token_hex(16))
        as_owner = _give_to_owner(self.directory, password)
        if not (data / "PG_VERSION").exists():
            flags = ["--encoding=UTF8", "--locale=C", "--no-sync", "--auth=scram-sha-256"]
            flags += [f"--pgdata={data}", f"--username={USER}", f"--pwfile={password}"]
            process = Process([*as_owner, programs / "initdb", *flags], self.log, environment)
            if not process.succeeds():
                raise ForebandError(f"Postgres did not start: {process.cause()} (see {self.log})")
        settings = [f"--listen_addresses={HOST}", f"--port={self.port}", "--timezone=UTC"]
        settings.append("--unix_socket_directories=")
        command = [*as_owner, str(programs / "postgres"), "-D", str(data), *settings]
        return Process(command, self.log, environment)

    def _is_ready(self, process: Process) -> bool:
        return "ready to accept connections" in process.output()


def _programs() -> Path:
    """Return the folder of the server's programs: on the PATH, or else Debian's newest."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    installed = Path("/usr/lib/postgresql").glob("[0-9][0-9]/bin/initdb")
    if not (newest := max(installed, default=None)):
        raise ServerUnavailable("initdb is not on the PATH; install postgresql")
    return newest.parent


def _give_to_owner(*paths: Path) -> list[str]:
    """As root, give `paths` to another user, and return the words that run a command as that."""
    if os.geteuid():
        return []
    import pwd  # Windows has none, and must still be able to import the package

    if not (setpriv := shutil.which("setpriv")):
        raise ServerUnavailable("it will not run as root; install util-linux, or be another user")
    try:
        user = pwd.getpwnam("postgres")
    except KeyError:
        user = pwd.getpwnam("nobody")
    for path in paths:
        os.chown(path, user.pw_uid, user.pw_gid)
    return [setpriv, f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
