"""What the settings ask of TLS on each side, with the certificates loaded."""

import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field

from pgbaton.actors.runtime.tls.algorithms import Algorithms
from pgbaton.actors.runtime.tls.certificates import Files, end_point_binding
from pgbaton.actors.topology.settings import Database, General
from pgbaton.actors.topology.steps import Steps

_LONGEST_HANDSHAKE_WAIT_S = 5.0


class ClientTls:
    """TLS towards clients. Without a `context` it is not offered."""

    def __init__(self, general: General) -> None:
        files = Files("tls", general.tls_certificate, general.tls_private_key, general.tls_ca_cert)
        mode = general.tls_mode
        self.required = mode in ("require", "verify-full")
        self.context: ssl.SSLContext | None = None
        self.channel_binding: bytes | None = None
        self._rate = general.tls_rate_limit_per_second
        self._next_turn_s = 0.0
        if mode == "disable" or (files == Files("tls") and not self.required):
            return
        context = files.context(accepting=True)
        if files.certificate is None:
            key = "mode" if self.required else "ca_cert"
            raise files.error(key, "needs tls_certificate and tls_private_key beside it")
        if mode == "verify-full" and files.ca_cert is None:
            raise files.error("mode", "verify-full needs tls_ca_cert beside it")
        if mode != "verify-full" and files.ca_cert is not None:
            context.verify_mode = ssl.CERT_OPTIONAL
        context.num_tickets = 0
        Algorithms.towards_clients(general).restrict(context)
        self.context = context
        self.channel_binding = end_point_binding(files.read("certificate"))

    def take_turn(self, now_s: float) -> float | None:
        """How long a handshake must wait to keep to the rate; None if the queue is too long."""
        wait_s = max(0.0, self._next_turn_s - now_s)
        if wait_s > _LONGEST_HANDSHAKE_WAIT_S:
            return None
        if self._rate:
            self._next_turn_s = now_s + wait_s + 1 / self._rate
        return wait_s


@dataclass(frozen=True)
class ServerTls:
    """TLS towards PostgreSQL. Two are equal if they would make the same connections."""

    mode: str
    digest: bytes = field(repr=False)
    context: ssl.SSLContext = field(compare=False)
    algorithms: Algorithms

    @property
    def required(self) -> bool:
        return self.mode not in ("allow", "prefer")


_Choice = tuple[str, Files, Algorithms]


def _choice(general: General, database: Database) -> _Choice:
    # A certificate and its key are inherited as a pair.
    own = database.server_tls_certificate or database.server_tls_private_key
    identity = database if own else general
    files = Files(
        "server_tls",
        identity.server_tls_certificate,
        identity.server_tls_private_key,
        database.server_tls_ca_cert or general.server_tls_ca_cert,
    )
    mode = database.server_tls_mode or general.server_tls_mode
    return mode, files, Algorithms.towards_servers(general)


def _load(mode: str, files: Files, algorithms: Algorithms) -> ServerTls | None:
    if mode == "disable":
        return None
    if mode.startswith("verify") and files.ca_cert is None:
        raise files.error("mode", f"{mode} needs server_tls_ca_cert beside it")
    digest = files.digest()
    context = files.context(accepting=False)
    algorithms.restrict(context)
    return ServerTls(mode, digest, context, algorithms)


def load_server_tls(general: General, database: Database) -> ServerTls | None:
    """From the files as they are now. Raises TlsConfigError."""
    return _load(*_choice(general, database))


_in_force: dict[_Choice, ServerTls | None] = {}


def read_certificates(
    general: General, entries: Iterable[Database]
) -> Steps[tuple[ClientTls, bool]]:
    """Puts the files' present contents in force: all of them, or none and TlsConfigError.

    Also returns whether files for a server have changed.
    """
    towards_clients = ClientTls(general)
    loaded: dict[_Choice, ServerTls | None] = {}
    for database in entries:
        yield
        if (choice := _choice(general, database)) not in loaded:
            loaded[choice] = _load(*choice)
    are_new = any(_in_force.get(choice, tls) != tls for choice, tls in loaded.items())
    _in_force.clear()
    _in_force.update(loaded)
    return towards_clients, are_new


def server_tls(general: General, database: Database) -> ServerTls | None:
    """As of the last start or reload, so a file that is half replaced harms nobody."""
    choice = _choice(general, database)
    if choice not in _in_force:
        _in_force[choice] = _load(*choice)
    return _in_force[choice]
