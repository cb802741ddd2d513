"""Resolve the `triton` setting to the addresses of its replicas."""

import re
import socket
from typing import NamedTuple

from foreband.schemas.errors import InferenceError, SettingsError


class Replica(NamedTuple):
    """One address at which Triton answers: a server, or a load balancer in front of several."""

    name: str
    """The HOST:PORT as the setting writes it. TLS verifies this host."""
    address: str
    """The IP:PORT that the name resolved to."""

    def __str__(self) -> str:
        return self.name if self.name == self.address else f"{self.name} ({self.address})"


def parse_names(setting: str) -> list[str]:
    """Split the setting into its distinct HOST:PORT names, or raise SettingsError.

    >>> parse_names("triton:8001, [::1]:8001,triton:8001")
    ['triton:8001', '[::1]:8001']
    """
    names = [name.strip() for name in setting.split(",")]
    for name in names:
        found = re.fullmatch(r"[^/\s]+:([0-9]{1,5})", name)
        if not (found and 0 < int(found[1]) < 65536):
            raise SettingsError(
                "setting triton: write HOST:PORT, such as 127.0.0.1:8001, or several with commas"
            )
    return list(dict.fromkeys(names))


def resolve(name: str) -> set[Replica]:
    """Look up HOST:PORT in the DNS, and return a replica for each of its addresses.

    The call blocks. Raises InferenceError if the name cannot be resolved.
    """
    host, _, port = name.rpartition(":")
    try:
        found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InferenceError(f"Triton at {name} cannot be resolved: {error}") from None
    forms = {socket.AF_INET: "{}:{}", socket.AF_INET6: "[{}]:{}"}
    return {Replica(name, forms[family].format(*address)) for family, *_, address in found}
