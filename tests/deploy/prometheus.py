"""A real Prometheus on loopback, with the committed configuration and rules."""

import json
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from foreband.local.process import Process
from foreband.local.server import HOST, Server, choose_ports
from tests.deploy.tools import DEPLOY, prometheus_program, read_yaml


class Prometheus(Server):
    """Scrapes only the jobs in `ports`, and does so twice a second."""

    def __init__(self, folder, ports):
        super().__init__(choose_ports(0, 0), folder / "prometheus.log")
        config = read_yaml("prometheus/prometheus.yml")
        jobs = {job["job_name"]: job for job in config["scrape_configs"]}
        self._config = {
            "global": config["global"] | {"scrape_interval": "500ms", "evaluation_interval": "1s"},
            "rule_files": [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]],
            "scrape_configs": [
                jobs[name] | {"static_configs": [{"targets": [f"{HOST}:{port}"]}]}
                for name, port in ports.items()
            ],
        }

    def ask(self, path, **parameters):
        address = f"http://{self.address}/api/v1/{path}?{urlencode(parameters)}"
        with build_opener(ProxyHandler({})).open(address, timeout=30) as answer:
            return json.load(answer)["data"]

    def values(self, query):
        return [float(each["value"][1]) for each in self.ask("query", query=query)["result"]]

    def _launch(self):
        (self.log.parent / "prometheus.yml").write_text(json.dumps(self._config))
        flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
        program = prometheus_program("prometheus")
        return Process([program, *flags, f"--web.listen-address={self.address}"], self.log)

    def _is_ready(self, process):
        return "Server is ready to receive web requests" in process.output()
