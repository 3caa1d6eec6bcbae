"""The protocol versions, ciphers and curve that one side may agree on."""

import ssl
import warnings
from dataclasses import dataclass

from pgbaton.actors.runtime.tls.certificates import TlsConfigError
from pgbaton.actors.topology.settings import General, TlsVersion

_VERSIONS = {
    "tlsv1.0": ssl.TLSVersion.TLSv1,
    "tlsv1.1": ssl.TLSVersion.TLSv1_1,
    "tlsv1.2": ssl.TLSVersion.TLSv1_2,
    "tlsv1.3": ssl.TLSVersion.TLSv1_3,
}


@dataclass(frozen=True)
class Algorithms:
    prefix: str  # Of the keys that name them.
    protocols: frozenset[TlsVersion]
    ciphers: str | None
    curve: str | None = None

    @classmethod
    def towards_clients(cls, general: General) -> "Algorithms":
        protocols = frozenset(general.tls_protocols)
        return cls("tls", protocols, general.tls_ciphers, general.tls_ecdh_curve)

    @classmethod
    def towards_servers(cls, general: General) -> "Algorithms":
        protocols = frozenset(general.server_tls_protocols)
        return cls("server_tls", protocols, general.server_tls_ciphers)

    def restrict(self, context: ssl.SSLContext) -> None:
        """Raises TlsConfigError."""
        self._restrict_versions(context)
        if self.ciphers is not None:
            try:
                context.set_ciphers(self.ciphers)
            except (ssl.SSLError, ValueError):
                problem = f'"{self.ciphers}" selects no cipher for TLS 1.2 or older'
                raise TlsConfigError(f"{self.prefix}_ciphers", problem) from None
        if self.curve is not None:
            try:
                context.set_ecdh_curve(self.curve)
            except (ssl.SSLError, ValueError):
                problem = f'expected a curve such as prime256v1, found "{self.curve}"'
                raise TlsConfigError(f"{self.prefix}_ecdh_curve", problem) from None

    def _restrict_versions(self, context: ssl.SSLContext) -> None:
        versions = sorted(_VERSIONS[name] for name in self.protocols)
        if not versions or versions[-1] - versions[0] != len(versions) - 1:
            problem = "expected one or more versions, with none left out between them"
            raise TlsConfigError(f"{self.prefix}_protocols", problem)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            context.minimum_version, context.maximum_version = versions[0], versions[-1]
