"""Apicurio Registry, in memory: a real schema registry with Confluent's API."""

import shutil
import subprocess

from foreband.local.install import ServerUnavailable, cached, find_java
from foreband.local.process import Process
from foreband.local.server import HOST, Server, choose_ports

VERSION = "2.3.1.Final"
_NAME = f"apicurio-registry-app-{VERSION}"


class Apicurio(Server):
    def __init__(self, folder):
        super().__init__(choose_ports(0, 0), folder / "apicurio.log")
        self.url = f"http://{self.address}/apis/ccompat/v6"

    def _launch(self):
        jar = apicurio_jar()
        java = [find_java(), "-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        where = [f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={self.port}"]
        return Process([*java, *where, "-jar", jar], self.log)

    def _is_ready(self, process):
        return "Listening on" in process.output()


def apicurio_jar():
    return cached(_NAME, _install) / f"{_NAME}-runner.jar"


def _install(folder):
    if not (maven := shutil.which("mvn")):
        raise ServerUnavailable("Apicurio is installed with Maven, and mvn is not on the PATH")
    artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
    goal = ["-B", "-q", "-U", "dependency:copy", artifact, f"-DoutputDirectory={folder}"]
    process = Process([maven, *goal], folder / "install.log")
    if not process.succeeds():
        raise ServerUnavailable(f"Maven could not fetch Apicurio: {process.cause()}")
    archive = folder / f"{_NAME}-all.tar.gz"
    subprocess.run(["tar", "-xzf", archive, "-C", folder], check=True)
    archive.unlink()
