"""Run a local Mosquitto, the MQTT broker, from the program that the system has installed."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from foreband.local.install import ServerUnavailable
from foreband.local.process import Process
from foreband.local.server import HOST, Server, choose_ports
from foreband.schemas.errors import ForebandError

_OPTIONS = {
    "user": "root",  # as root it would change to a user who cannot write here; others ignore this
    "persistence": "true",
    "max_queued_messages": 100_000,
    "set_tcp_nodelay": "true",
}


class Mosquitto(Server):
    """A broker that keeps its sessions, its retained messages and its log in `directory`.

    A `port` of 0 means any free one. With `users`, the passwords by user name, clients must log in.
    `options` are Mosquitto's own, such as `certfile`; a change takes effect at the next start.
    """

    def __init__(
        self,
        directory: Path | str,
        port: int = 0,
        users: Mapping[str, str] | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        self.directory = Path(directory).absolute()
        self.options = dict(options or {})
        self._users = dict(users or {})
        super().__init__(choose_ports(port, 0), self.directory / "mosquitto.log")

    def _launch(self) -> Process:
        options = {"listener": f"{self.port} {HOST}", **_OPTIONS, "allow_anonymous": "true"}
        if self._users:
            (passwords := self.directory / "passwords").touch(0o600)
            passwords.write_text("".join(f"{user}:{word}\n" for user, word in self._users.items()))
            hashing = Process([_program("mosquitto_passwd"), "-U", passwords.name], self.log)
            if not hashing.succeeds():
                raise ForebandError(f"Mosquitto did not start: {hashing.cause()} (see {self.log})")
            options |= {"allow_anonymous": "false", "password_file": passwords.name}
        lines = (f"{name} {value}\n" for name, value in {**options, **self.options}.items())
        (self.directory / "mosquitto.conf").write_text("".join(lines))
        return Process([_program("mosquitto"), "-c", "mosquitto.conf"], self.log)

    def _is_ready(self, process: Process) -> bool:
        return " running\n" in process.output()


def _program(name: str) -> str:
    """Return a program's path. Debian puts the broker in a folder that only root's PATH has."""
    if not (found := shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")):
        raise ServerUnavailable(f"{name} is not on the PATH; install mosquitto")
    return found
