"""OAUTHBEARER against a real broker, which validates the tokens and ends sessions with them."""

import asyncio
import base64
import json
import time
from urllib.parse import parse_qs

import pytest

from foreband.local import Kafka, KafkaSecurity
from foreband.schemas.errors import ForebandError, SettingsError
from foreband.stream.kafka.clients import publish
from tests.certificates import make_certificates
from tests.system.harness import Deployment, reading, readings, until
from tests.web import WebServer

SECRET = "correct-horse-battery"
LISTENER = "listener.name.sasl_ssl"
PROPERTIES = {
    f"{LISTENER}.sasl.enabled.mechanisms": "OAUTHBEARER",
    f"{LISTENER}.oauthbearer.sasl.jaas.config": (
        "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka" '
        # On a slow machine a token may expire on its way. Its session still ends at once.
        'unsecuredValidatorAllowableClockSkewMs="600000";'
    ),
    # Each session then ends with its token, which expires long before this.
    "connections.max.reauth.ms": 3_600_000,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def broker(start_for_module, tmp_path_factory, files):
    security = KafkaSecurity(files.ca, files.server_cert, files.server_key, {})
    folder = tmp_path_factory.mktemp("oauth")
    return start_for_module(Kafka(folder, security=security, properties=PROPERTIES))


@pytest.fixture
def endpoint(files):
    """Issues the unsigned JWTs that Kafka's own validator takes."""

    def grant(request):
        if endpoint.is_down:
            endpoint.failures += 1
            return 503, b""
        if base64.b64decode(request.headers["Authorization"][6:]).decode() != f"worker:{SECRET}":
            return 401, {"error": "invalid_client"}
        (scope,) = parse_qs(request.body.decode())["scope"]
        claims = {"sub": "worker", "scope": scope, "exp": time.time() + endpoint.life}
        parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
        token = "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)
        endpoint.issued.append((token, claims["exp"]))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": endpoint.life}

    with WebServer(grant, files) as endpoint:
        endpoint.is_down, endpoint.failures, endpoint.life, endpoint.issued = False, 0, 3600, []
        yield endpoint


@pytest.fixture
def access(broker, endpoint, files):
    def said(**changes):
        kafka = {
            "security_protocol": "SASL_SSL",
            "sasl_mechanism": "OAUTHBEARER",
            "ca_file": str(files.ca),
            "oauth_token_url": f"{endpoint.url}/token",
            "oauth_ca_file": str(files.ca),
            "oauth_client_id": "worker",
            "oauth_client_secret": SECRET,
            "oauth_scope": "kafka",
            "sasl_extensions": {"logicalCluster": "lkc-1", "identityPoolId": "pool-1"},
            "session_timeout": "3s",
        }
        return {"brokers": broker.addresses["SASL_SSL"], "kafka": kafka | changes}

    return said


def assert_no_secret(text, endpoint):
    assert "horse" not in text and not any(token in text for token, _ in endpoint.issued)


@pytest.mark.slow
def test_a_worker_outlives_its_tokens_and_an_outage_of_their_endpoint(
    broker, endpoint, access, tmp_path
):
    def outlive(token):
        until(lambda: time.time() > token[1])

    # The test itself reads and writes in plain text, so that every token is the worker's.
    with Deployment(broker, tmp_path) as service:
        records = readings(["a", "bb"], range(40))
        endpoint.life, endpoint.is_down = 5, True
        worker = service.worker(**access())
        until(lambda: endpoint.failures >= 2)
        endpoint.is_down = False
        for first in (0, 20):
            service.feed(records[first : first + 20])
            outlive(endpoint.issued[-1])
        service.feed(records[40:60])
        assert len(endpoint.issued) >= 3

        endpoint.is_down = True
        until(lambda: time.time() > endpoint.issued[-1][1])
        failures = endpoint.failures
        service.publish(records[60:])
        until(lambda: endpoint.failures >= failures + 2)
        assert worker.process.running
        endpoint.life, endpoint.is_down = 3600, False
        service.assert_unbroken(records)
        worker.terminate()
        assert "Traceback" not in worker.process.output()
        assert_no_secret(worker.process.output(), endpoint)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"oauth_client_secret": "wrong-horse"}, "token endpoint at"),
        ({"oauth_scope": "another"}, "Kafka at"),
    ],
)
def test_a_wrong_secret_or_a_rejected_token_ends_a_worker_and_a_command(
    broker, endpoint, access, tmp_path, changes, cause
):
    with Deployment(broker, tmp_path, **access(**changes)) as service:
        worker = service.worker()
        with pytest.raises(SettingsError, match=f"{cause} .* refused the login") as caught:
            service.publish([reading("a", 0)])
        assert cause in worker.refusal() and "refused the login" in worker.refusal()
        assert_no_secret(f"{worker.process.output()} {caught.value}", endpoint)


def test_a_command_logs_in_or_says_that_the_endpoint_is_down(broker, endpoint, access, tmp_path):
    assert Deployment(broker, tmp_path, **access()).publish([reading("a", 0)]) == 1
    endpoint.is_down = True
    settings = Deployment(broker, tmp_path, **access(oauth_audience="uncached")).settings
    with pytest.raises(ForebandError, match=r"^[^\n]*token endpoint[^\n]*status 503$"):
        asyncio.run(publish(settings, []))
