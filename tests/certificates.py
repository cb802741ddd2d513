"""A throwaway certificate authority, and certificates that it signed, made with openssl."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

_EXTENSIONS = """\
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[leaf]
subjectAltName = IP:127.0.0.1, DNS:localhost
authorityKeyIdentifier = keyid
"""


@dataclass(frozen=True)
class Certificates:
    """PEM files. The server's certificate is for 127.0.0.1 and localhost."""

    ca: Path
    server_cert: Path
    server_key: Path
    client_cert: Path
    client_key: Path


def make_certificates(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "openssl.cnf").write_text(_EXTENSIONS)

    def issue(name, options):
        command = (
            "openssl req -x509 -config openssl.cnf -days 2 -nodes -newkey ec "
            f"-pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} -out {name}.pem -keyout {name}.key"
        )
        subprocess.run(f"{command} {options}".split(), cwd=folder, check=True, capture_output=True)
        return folder / f"{name}.pem", folder / f"{name}.key"

    ca, _ = issue("ca", "-extensions authority")
    signed = "-extensions leaf -CA ca.pem -CAkey ca.key"
    return Certificates(ca, *issue("server", signed), *issue("client", signed))
