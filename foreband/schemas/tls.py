"""Builds the TLS context of a client from a section of the settings."""

import ssl
from pathlib import Path
from typing import Protocol

from pydantic import SecretStr

from foreband.schemas.errors import SettingsError


class Certificates(Protocol):
    """The settings that name a private authority, and the client's own certificate."""

    @property
    def ca_file(self) -> Path | None: ...
    @property
    def cert_file(self) -> Path | None: ...
    @property
    def key_file(self) -> Path | None: ...
    @property
    def key_password(self) -> SecretStr | None: ...


def tls_context(given: Certificates, section: str) -> ssl.SSLContext:
    """Return a context that verifies the server, or raise SettingsError naming the `section`."""
    try:
        context = ssl.create_default_context(cafile=given.ca_file)
        if given.cert_file:
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = given.key_password.get_secret_value() if given.key_password else ""
            context.load_cert_chain(given.cert_file, given.key_file, password)
    except OSError as error:
        raise SettingsError(
            f"setting {section}: cannot load the certificates ({error.strerror}); "
            "check ca_file, cert_file, key_file and key_password"
        ) from None
    return context
