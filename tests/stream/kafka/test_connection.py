import pytest

from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.stream.kafka.connection import Connection


@pytest.mark.parametrize("brokers", ["", "host:port", "host:99999", "user:secret@host:9092"])
def test_a_malformed_address_is_refused_without_repeating_it(brokers):
    with pytest.raises(SettingsError, match=r"^setting brokers: write HOST:PORT, with [a-z ]+$"):
        Connection(Settings(brokers=brokers))


def test_a_certificate_never_means_plain_text():
    with pytest.raises(SettingsError, match="need security_protocol SSL"):
        Connection(Settings(kafka={"ca_file": __file__}))
