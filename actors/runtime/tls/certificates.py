"""Turns certificate files into OpenSSL contexts, naming the file that is at fault."""

import hashlib
import ssl
from dataclasses import dataclass
from pathlib import Path

from pgbaton.actors.runtime.tls.cipher import ALPN_PROTOCOL, explain

_MAX_FILE_SIZE = 16 << 20


class TlsConfigError(Exception):
    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key = key
        self.problem = problem


@dataclass(frozen=True)
class Files:
    prefix: str  # Of the keys that name them.
    certificate: str | None = None
    private_key: str | None = None
    ca_cert: str | None = None

    def error(self, name: str, problem: str) -> TlsConfigError:
        return TlsConfigError(f"{self.prefix}_{name}", problem)

    def read(self, name: str) -> bytes:
        path = getattr(self, name)
        if path is None:
            return b""
        try:
            if Path(path).exists() and not Path(path).is_file():
                raise self.error(name, f"{path} is not a regular file")
            with open(path, "rb") as file:
                return file.read(_MAX_FILE_SIZE)
        except OSError as error:
            raise self.error(name, f"cannot read {path}: {error.strerror}") from None
        except ValueError:
            raise self.error(name, "expected the path of a file") from None

    def digest(self) -> bytes:
        """Changes with the contents, and not with paths or timestamps."""
        names = ("certificate", "private_key", "ca_cert")
        return b"".join(hashlib.sha256(self.read(name)).digest() for name in names)

    def context(self, accepting: bool) -> ssl.SSLContext:
        """Checks the other end's certificate if there is a CA to check it against."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if accepting else ssl.PROTOCOL_TLS_CLIENT)
        context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
        context.set_alpn_protocols([ALPN_PROTOCOL])
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE if self.ca_cert is None else ssl.CERT_REQUIRED
        if self.ca_cert is not None:
            self._load_certificates(context, "ca_cert")
        if self.certificate is not None or self.private_key is not None:
            self._load_identity(context)
        return context

    def _load_certificates(self, context: ssl.SSLContext, name: str) -> None:
        try:
            context.load_verify_locations(cadata=self.read(name).decode("ascii", "ignore"))
        except (ssl.SSLError, ValueError):
            raise self.error(name, f"{getattr(self, name)} is not a PEM certificate") from None

    def _load_identity(self, context: ssl.SSLContext) -> None:
        def refuse_to_prompt() -> str:
            raise self.error("private_key", f"{self.private_key} is protected by a passphrase")

        if self.certificate is None:
            raise self.error("private_key", f"needs {self.prefix}_certificate beside it")
        if self.private_key is None:
            raise self.error("certificate", f"needs {self.prefix}_private_key beside it")
        # OpenSSL does not say which of the two files it could not read.
        self._load_certificates(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), "certificate")
        self.read("private_key")
        try:
            context.load_cert_chain(self.certificate, self.private_key, refuse_to_prompt)
        except OSError as error:
            cause = explain(error) if isinstance(error, ssl.SSLError) else error.strerror
            problem = f"{self.private_key} is not a usable PEM key for {self.certificate}: {cause}"
            raise self.error("private_key", problem) from None


def end_point_binding(certificate: bytes) -> bytes | None:
    """RFC 5929's tls-server-end-point, of PEM or DER. None where it is undefined (Ed25519)."""
    # Imported late: a pooler without TLS does not pay for it in memory or start-up time.
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.hashes import SHA256

    is_pem = b"-----BEGIN CERTIFICATE-----" in certificate
    load = x509.load_pem_x509_certificate if is_pem else x509.load_der_x509_certificate

    try:
        parsed = load(certificate)
        algorithm = parsed.signature_hash_algorithm
    except (ValueError, UnsupportedAlgorithm):
        return None
    if algorithm is None:
        return None
    return parsed.fingerprint(SHA256() if algorithm.name in ("md5", "sha1") else algorithm)
