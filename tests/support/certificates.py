"""A throwaway certificate authority."""

import ipaddress
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Identity(NamedTuple):
    certificate: str
    key: str


def _name(common_name):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])


def _host(text):
    try:
        return x509.IPAddress(ipaddress.ip_address(text))
    except ValueError:
        return x509.DNSName(text)


class Authority:
    """Writes PEM files into `folder`. `certificate` is the path of its own."""

    def __init__(self, folder, name="authority"):
        self._folder = Path(folder)
        self._name = name
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.certificate = self._sign(name, self._key, x509.BasicConstraints(True, None))

    def issue(self, name, hosts=("localhost", "127.0.0.1")):
        """Issuing a name again replaces its files."""
        key = ec.generate_private_key(ec.SECP256R1())
        path = self._folder / f"{name}.key"
        path.touch(0o600)
        path.write_bytes(
            key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        names = x509.SubjectAlternativeName([_host(host) for host in hosts]) if hosts else None
        return Identity(self._sign(name, key, names), str(path))

    def pooler_keys(self):
        """The keys of `general` that make a pooler offer TLS and check client certificates."""
        certificate, key = self.issue("pooler")
        return {
            "tls_certificate": certificate,
            "tls_private_key": key,
            "tls_ca_cert": self.certificate,
        }

    def secure(self, server):
        """Restarts a ScratchPostgres with TLS on."""
        files = (*self.issue("postgres", ["localhost"]), self.certificate)
        for name, path in zip(("cert", "key", "ca"), files, strict=True):
            copy = shutil.copy(path, server.socket_dir)
            shutil.chown(copy, server.socket_dir.stat().st_uid)
            server.sql(f"ALTER SYSTEM SET ssl_{name}_file = '{copy}'")
        server.sql("ALTER SYSTEM SET ssl = on")
        server.restart()

    def _sign(self, name, key, extension):
        now, day = datetime.now(UTC), timedelta(days=1)
        builder = x509.CertificateBuilder(
            _name(self._name),
            _name(name),
            key.public_key(),
            x509.random_serial_number(),
            (now - day).replace(tzinfo=None),
            (now + day).replace(tzinfo=None),
        )
        if extension:
            builder = builder.add_extension(extension, critical=False)
        path = self._folder / f"{name}.crt"
        path.write_bytes(builder.sign(self._key, hashes.SHA384()).public_bytes(PEM))
        return str(path)
