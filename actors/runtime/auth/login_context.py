"""What is known about a connection before it says who it is."""

import asyncio
import time
from dataclasses import dataclass, field

from pgbaton.actors.runtime.auth.identity import Identity
from pgbaton.actors.runtime.io.sockets import peer_of


@dataclass
class LoginContext:
    transport: asyncio.Transport
    host: str | None  # Its IP address; None on the Unix socket.
    address: str  # For logs and reports.
    tls: str = ""  # The version and cipher.
    certificate_name: str | None = None  # The common name of a verified client certificate.
    channel_binding: bytes | None = None  # tls-server-end-point.
    proxied: bool = False  # `host` is what a load balancer said, and empty if it did not say.
    at_console: bool = False  # Decided once: a reload may give the console's name to a pool.
    is_external: bool = False  # PAM or LDAP will judge it, so the config need not know its user.
    identity: Identity | None = None  # Once the rules have let it ask for one.
    since: float = field(default_factory=time.monotonic)

    @classmethod
    def on(cls, transport: asyncio.Transport) -> "LoginContext":
        remote = transport.get_extra_info("peername")
        # A client that is already gone must not pass for the Unix socket.
        host = str(remote[0]) if isinstance(remote, tuple) else "" if remote is None else None
        return cls(transport, host, peer_of(transport))

    @property
    def direct_host(self) -> str | None:
        """For deciding whether it is on this machine: a proxy's loopback is not ours."""
        return "" if self.proxied else self.host

    @property
    def was_not_found(self) -> bool:
        return self.identity is not None and self.identity.was_not_found

    def relayed_from(self, source: tuple[str, int] | None) -> None:
        self.proxied = True
        if source is None:
            self.host = ""
        else:
            self.host, port = source
            self.address = f"[{self.host}]:{port}" if ":" in self.host else f"{self.host}:{port}"
