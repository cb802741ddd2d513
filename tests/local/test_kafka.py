import asyncio
import ssl

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError

from foreband.local import Kafka, KafkaSecurity
from foreband.schemas.errors import ForebandError
from tests.certificates import make_certificates


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def broker(start_for_module, tmp_path_factory, certificates):
    files = certificates.ca, certificates.server_cert, certificates.server_key
    security = KafkaSecurity(*files, users={"worker": "right"})
    return start_for_module(Kafka(tmp_path_factory.mktemp("a b") / "é, c", security=security))


def list_topics(broker, protocol, create=(), **options):
    async def ask():
        address = broker.addresses[protocol]
        admin = AIOKafkaAdminClient(
            bootstrap_servers=address, security_protocol=protocol, **options
        )
        try:
            await admin.start()
            await admin.create_topics([NewTopic(name, 1, 1) for name in create])
            while not set(create) <= set(topics := await admin.list_topics()):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            return topics
        finally:
            await admin.close()

    return asyncio.run(asyncio.wait_for(ask(), 30))


def test_committed_records_outlive_a_crash_and_reach_kafkas_own_consumer(broker):
    async def produce():
        options = {"bootstrap_servers": broker.address, "transactional_id": "one"}
        async with AIOKafkaProducer(**options) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait("kept", b"aborted")
            await producer.abort_transaction()
            async with producer.transaction():
                await producer.send_and_wait("kept", b"committed")

    list_topics(broker, "PLAINTEXT", create=["kept"])
    asyncio.run(produce())
    broker.kill()
    broker.start()
    options = "--topic kept --from-beginning --max-messages 1 --isolation-level read_committed"
    assert broker.tool("consumer.ConsoleConsumer", *options.split()) == "committed\n"


@pytest.mark.parametrize("protocol", ["SASL_SSL", "SASL_PLAINTEXT"])
@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_takes_only_the_right_password(broker, certificates, protocol, mechanism):
    options = {
        "ssl_context": ssl.create_default_context(cafile=certificates.ca),
        "sasl_mechanism": mechanism,
        "sasl_plain_username": "worker",
    }
    topic = f"{protocol}-{mechanism}"
    assert topic in list_topics(broker, protocol, [topic], sasl_plain_password="right", **options)
    with pytest.raises(KafkaError):
        list_topics(broker, protocol, sasl_plain_password="wrong", **options)


def test_ssl_requires_a_client_certificate(broker, certificates):
    context = ssl.create_default_context(cafile=certificates.ca)
    with pytest.raises(KafkaError):
        list_topics(broker, "SSL", ssl_context=context)
    context.load_cert_chain(certificates.client_cert, certificates.client_key)
    assert "ssl" in list_topics(broker, "SSL", ["ssl"], ssl_context=context)


def test_a_port_or_a_directory_in_use_is_refused(broker, tmp_path):
    with pytest.raises(ForebandError, match=f"port {broker.port}: address already in use"):
        Kafka(tmp_path, broker.port).start()
    with pytest.raises(ForebandError, match="another Kafka is using"):
        Kafka(broker.directory).start()


def test_a_failed_start_gives_the_cause_from_the_log(start, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/meta.properties").write_text("version=1\nnode.id=7\ncluster.id=other\n")
    with pytest.raises(ForebandError, match=r"did not start: .*node id 7"):
        start(Kafka(tmp_path))
