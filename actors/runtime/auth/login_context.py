"""What is known about a connection before it says who it is."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pgbaton.actors.runtime.io.sockets import peer_of

if TYPE_CHECKING:
    from pgbaton.actors.runtime.auth.auth_query.directory import LookupAttempt
    from pgbaton.actors.runtime.postgres.credentials import Credentials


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
    lookup: "LookupAttempt | None" = None  # Set if its user is looked up with auth_query.
    role: "Credentials | None" = None  # Set if its user is one of the top-level `users`.
    is_external: bool = False  # PAM or LDAP will judge it, so the config need not know its user.
    guest: "Credentials | None" = None  # Set if it comes to a default pool on those terms.
    since: float = field(default_factory=time.monotonic)

    @classmethod
    def on(cls, transport: asyncio.Transport) -> "LoginContext":
        peer = transport.get_extra_info("peername")
        # A peer that is already gone must not pass for the Unix socket.
        host = str(peer[0]) if isinstance(peer, tuple) else "" if peer is None else None
        return cls(transport, host, peer_of(transport))

    @property
    def direct_host(self) -> str | None:
        """For deciding whether it is on this machine: a proxy's loopback is not ours."""
        return "" if self.proxied else self.host

    @property
    def was_not_found(self) -> bool:
        """By auth_query. It is challenged all the same, and only the log says why it failed."""
        return self.lookup is not None and self.lookup.is_unknown

    def relayed_from(self, source: tuple[str, int] | None) -> None:
        self.proxied = True
        if source is None:
            self.host = ""
        else:
            self.host, port = source
            self.address = f"[{self.host}]:{port}" if ":" in self.host else f"{self.host}:{port}"
