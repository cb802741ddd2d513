"""Compose and Kubernetes, as far as they can be checked with no engine and no cluster."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from sqlalchemy import make_url
from typer.main import get_command

from foreband.cli.main import app
from foreband.local.install import KAFKA_VERSION
from foreband.schemas.settings import load_settings
from tests.deploy.tools import DEPLOY, read_yaml, run

COMPOSE = Path(sys.executable).with_name("docker-compose")
KUBERNETES = DEPLOY / "kubernetes"


def compose(*files, triton="tritonserver:24.10-py3"):
    flags = [f"--file={DEPLOY / name}" for name in ("compose.yaml", *files)]
    environment = os.environ | {"TRITON_IMAGE": triton}
    return json.loads(run(COMPOSE, *flags, "config", "--format=json", env=environment))["services"]


def parse(arguments):
    """Raises unless `foreband` has this command and these flags."""
    name, *flags = arguments
    get_command(app).commands[name].make_context(name, flags)


@pytest.fixture(scope="module")
def services():
    return compose()


@pytest.fixture(scope="module")
def resources():
    """By kind and name."""
    files = read_yaml("kubernetes/kustomization.yaml")["resources"]
    found = (each for name in files for each in yaml.safe_load_all((KUBERNETES / name).read_text()))
    return {(each["kind"], each["metadata"]["name"]): each for each in found}


def test_compose_publishes_only_on_loopback(services):
    assert {p["host_ip"] for s in services.values() for p in s.get("ports", ())} == {"127.0.0.1"}
    assert "ports" not in services["triton"]


def test_compose_names_files_and_targets_that_exist(services):
    volumes = [each for service in services.values() for each in service["volumes"]]
    assert all(Path(each["source"]).exists() for each in volumes if each["type"] == "bind")
    for name in ("worker", "retrainer", "archive"):
        build = services[name]["build"]
        dockerfile = Path(build["context"], build["dockerfile"]).read_text()
        assert f"FROM runtime AS {build['target']}\n" in dockerfile


def test_compose_runs_the_kafka_that_is_tested(services):
    assert services["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"


def test_prometheus_scrapes_services_of_compose(services):
    jobs = read_yaml("prometheus/prometheus.yml")["scrape_configs"]
    hosts = {job["static_configs"][0]["targets"][0].partition(":")[0] for job in jobs}
    assert hosts <= services.keys()


@pytest.mark.parametrize("name", ["worker", "retrainer"])
def test_foreband_takes_the_commands_and_variables(name, services, resources, monkeypatch):
    parse(services[name]["command"])
    parse(
        resources["Deployment", f"foreband-{name}"]["spec"]["template"]["spec"]["containers"][0][
            "args"
        ]
    )
    image = dict(re.findall(r"(FOREBAND_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))
    for variable, value in (image | services[name]["environment"]).items():
        monkeypatch.setenv(variable, value)
    settings = load_settings(DEPLOY / "foreband.toml")
    assert settings.brokers in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert settings.port == settings.retraining.port  # the probes and Prometheus know one port
    assert str(settings.repository) in {each["target"] for each in services[name]["volumes"]}


def test_the_archive_and_grafana_find_postgres_by_its_socket(services, monkeypatch):
    parse(services["archive"]["command"])
    image = dict(re.findall(r"(FOREBAND_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))
    for variable, value in (image | services["archive"]["environment"]).items():
        monkeypatch.setenv(variable, value)
    settings = load_settings(DEPLOY / "foreband.toml")
    assert settings.archive.port == settings.port == services["archive"]["ports"][0]["target"]
    url = make_url(settings.archive.database.get_secret_value())
    (source,) = read_yaml("grafana/provisioning/datasources/archive.yaml")["datasources"]
    assert services["postgres"]["network_mode"] == "none"  # since it trusts whoever connects
    assert url.database == source["jsonData"]["database"]
    assert url.database == services["postgres"]["environment"]["POSTGRES_DB"]
    for name in ("postgres", "archive", "grafana"):
        mounts = {each["source"]: each["target"] for each in services[name]["volumes"]}
        assert mounts["postgres-socket"] == url.query["host"] == source["url"]


@pytest.mark.parametrize(
    ("extras", "wanted"),
    [
        ("", ["/source", "/source[train]"]),
        ("papers,avro", ["/source[papers,avro]", "/source[train,papers,avro]"]),
    ],
)
def test_the_extras_reach_pip_in_both_images(extras, wanted, monkeypatch):
    monkeypatch.setenv("EXTRAS", extras)
    services = compose()
    for name, requirement in zip(("worker", "retrainer"), wanted, strict=True):
        stage = (DEPLOY / "Dockerfile").read_text().split(f"AS {name}-packages\n")[1]
        word = re.match(r"ARG EXTRAS.*?pip install (\S+)", stage, re.DOTALL)[1]
        arguments = services[name]["build"]["args"]
        assert run("/bin/sh", "-c", f"printf %s {word}", env=arguments) == requirement


def test_workers_find_each_of_two_tritons_of_which_one_stays(resources):
    generated = read_yaml("kubernetes/kustomization.yaml")["configMapGenerator"]
    variables = dict(each.split("=") for one in generated for each in one.get("literals", ()))
    host, port = variables["FOREBAND_TRITON"].split(":")
    service = resources["Service", host]["spec"]
    triton = resources["Deployment", "foreband-triton"]["spec"]
    budget = resources["PodDisruptionBudget", "foreband-triton"]["spec"]
    assert service["clusterIP"] == "None"
    # With no proxy between, a port is not translated.
    pod_ports = triton["template"]["spec"]["containers"][0]["ports"]
    assert {"name": "grpc", "containerPort": int(port)} in pod_ports
    labels = triton["template"]["metadata"]["labels"]
    assert service["selector"] == budget["selector"]["matchLabels"] == labels
    assert triton["replicas"] > budget["maxUnavailable"]
    assert triton["replicas"] > triton["strategy"]["rollingUpdate"]["maxUnavailable"]


def test_the_gpu_override_runs_the_named_image():
    triton = compose("compose.gpu.yaml", triton="named:1")["triton"]
    assert triton["image"] == "named:1" and "build" not in triton
    assert triton["deploy"]["resources"]["reservations"]["devices"][0]["capabilities"] == ["gpu"]


def test_compose_asks_for_the_triton_image():
    with pytest.raises(AssertionError, match=r"TRITON_IMAGE.*24\.10-py3"):
        compose(triton="")


def test_the_resources_fit_the_kubernetes_schemas(resources):
    for (kind, _), resource in resources.items():
        if kind != "ScaledObject":  # KEDA's own, for which the validator has no schema
            kubernetes_validate.validate(resource, "1.33", strict=True)


def test_keda_follows_the_workers_lag(resources):
    settings = load_settings(KUBERNETES / "foreband.toml")
    scaling = resources["ScaledObject", "foreband-worker"]["spec"]
    trigger = scaling["triggers"][0]["metadata"]
    assert trigger["consumerGroup"] == settings.topic("workers")
    assert trigger["topic"] == settings.topic("readings")
    assert scaling["maxReplicaCount"] == settings.kafka.partitions
    assert "replicas" not in resources["Deployment", scaling["scaleTargetRef"]["name"]]["spec"]


def test_a_worker_has_the_memory_for_as_many_series_as_it_takes(resources):
    pod = resources["Deployment", "foreband-worker"]["spec"]["template"]["spec"]
    given = pod["containers"][0]["resources"]
    # Enough for 15 minutes and horizon 96 with a challenger; see docs/performance.md.
    needed = 400e6 + 220e3 * load_settings(KUBERNETES / "foreband.toml").limits.series
    assert needed <= int(given["limits"]["memory"].removesuffix("Gi")) * 2**30
    assert given["requests"]["memory"] == given["limits"]["memory"]


@pytest.mark.skipif(not shutil.which("kubectl"), reason="kubectl is not on the PATH")
def test_kustomize_fills_in_the_images_and_the_brokers():
    rendered = run("kubectl", "kustomize", KUBERNETES)
    assert "set-by-kustomize" not in rendered
    images = re.findall(r"image: (\S+)", rendered)
    assert len(images) == 3 and all(":" in image for image in images)
