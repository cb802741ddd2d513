"""TLS and SASL against a real broker, and a worker that starts before its broker."""

import asyncio
import subprocess

import pytest

from foreband.local import Kafka, KafkaSecurity, Triton, TritonTls
from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.settings import Settings
from foreband.stream.kafka.clients import follow, publish
from tests.certificates import make_certificates
from tests.system.harness import Deployment, reading, readings, until

PASSWORD = "correct-horse-battery"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def broker(start_for_module, tmp_path_factory, files):
    security = KafkaSecurity(files.ca, files.server_cert, files.server_key, {"worker": PASSWORD})
    return start_for_module(Kafka(tmp_path_factory.mktemp("secured"), security=security))


@pytest.fixture
def access(broker, files):
    def said(protocol, **changes):
        kafka = {"security_protocol": protocol, "username": "worker", "password": PASSWORD}
        kafka |= {"ca_file": str(files.ca)} if protocol.endswith("SSL") else {}
        return {"brokers": broker.addresses[protocol], "kafka": kafka | changes}

    return said


def send(said):
    return asyncio.run(publish(Settings(**said), [reading("a", 0)]))


@pytest.mark.parametrize("protocol", ["SASL_SSL", "SASL_PLAINTEXT"])
@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_takes_the_right_password_and_never_repeats_a_wrong_one(access, protocol, mechanism):
    assert send(access(protocol, sasl_mechanism=mechanism)) == 1
    with pytest.raises(SettingsError, match="refused the login") as refusal:
        send(access(protocol, sasl_mechanism=mechanism, password="wrong-horse"))
    assert "horse" not in str(refusal.value)


def test_a_broker_that_is_not_trusted_is_refused(access):
    with pytest.raises(SettingsError, match=r"TLS with Kafka .* failed"):
        send(access("SASL_SSL", ca_file=None))


def test_a_missing_client_certificate_is_named(access):
    with pytest.raises(ForebandError, match="cert"):
        send(access("SSL"))


def test_a_worker_serves_with_an_encrypted_client_key(broker, access, files, start, tmp_path):
    key = tmp_path / "encrypted.key"
    encrypt = ["openssl", "pkey", "-aes256", "-passout", f"pass:{PASSWORD}"]
    subprocess.run([*encrypt, "-in", files.client_key, "-out", key], check=True)
    identity = {"cert_file": str(files.client_cert), "key_file": str(key)}
    with pytest.raises(SettingsError, match="key_password"):
        send(access("SSL", **identity))

    triton = start(Triton(tmp_path / "models", tls=TritonTls(files.server_cert, files.server_key)))
    said = access("SSL", key_password=PASSWORD, **identity)
    said |= {"triton": triton.address, "inference": {"ca_file": str(files.ca)}}
    with Deployment(broker, tmp_path, **said) as service:
        service.publish_model()
        worker = service.worker()
        service.publish(records := readings(["a"], range(220)))
        service.assert_unbroken(records)
        worker.terminate()
        assert PASSWORD not in worker.process.output()


def test_a_worker_with_a_wrong_password_ends(broker, access, tmp_path):
    with Deployment(broker, tmp_path, **access("SASL_SSL", password="wrong-horse")) as service:
        worker = service.worker()
        assert "refused the login" in worker.refusal()
        assert "horse" not in worker.process.output()


def test_a_worker_waits_for_its_broker_while_commands_give_up(broker, access, tmp_path):
    broker.stop()
    said = access("SASL_SSL", sasl_mechanism="SCRAM-SHA-512")
    with Deployment(broker, tmp_path, **said) as service:
        worker = service.worker()
        for command in (
            publish(service.settings, []),
            anext(follow(service.settings, "alerts", True)),
        ):
            with pytest.raises(ForebandError, match=r"^cannot reach Kafka at [^\n]*$"):
                asyncio.run(asyncio.wait_for(command, 30))
        until(lambda: worker.logged("waiting for the brokers"))
        assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
        broker.start()
        service.publish(records := readings(["a"], range(5)))
        service.assert_unbroken(records)
        assert PASSWORD not in worker.process.output() + worker.get("/metrics")[1]
