"""The untyped packets that open a connection: startup, cancel and encryption requests."""

from collections.abc import Iterable

from msgspec import Struct, field

from pgbaton.protocol import wire
from pgbaton.protocol.startup_options import combined_date_style, option_settings
from pgbaton.protocol.wire import ProtocolError

MAX_STARTUP_SIZE = 10_000
CANCEL_SECRET_SIZES = range(4, 257)
LATEST_MINOR_VERSION = 2

_VERSION_3 = 3 << 16
_CANCEL_CODE = 1234 << 16 | 5678
_SSL_CODE = 1234 << 16 | 5679
_ENCRYPTION_CODES = {_SSL_CODE: "SSL", 1234 << 16 | 5680: "GSSAPI encryption"}
TLS_HANDSHAKE_RECORD = b"\x16"


class Startup(Struct, frozen=True):
    """Who a client says it is and how it wants its session set up."""

    user: str
    database: str
    settings: dict[bytes, bytes] = field(default_factory=dict)
    replication: bool = False
    minor_version: int = 0
    logical: bool = False  # Which kind of replication.


class CancelRequest(Struct, frozen=True):
    process_id: int
    secret: bytes

    def __repr__(self) -> str:
        return f"CancelRequest(process_id={self.process_id})"


class EncryptionRequest(Struct, frozen=True):
    """The client waits for a one-byte answer, then sends another opening packet."""

    method: str


class LoginRequest(Struct, frozen=True):
    startup: Startup
    # NegotiateProtocolVersion, or nothing when the client gets all it asked for.
    negotiation: bytes


def ssl_request() -> bytes:
    return _packet(_SSL_CODE, b"")


def cancel_request(key: bytes) -> bytes:
    """The packet that cancels the backend whose BackendKeyData body is `key`."""
    return _packet(_CANCEL_CODE, key)


def startup_packet(parameters: dict[str, str]) -> bytes:
    """A protocol 3.0 StartupMessage."""
    body = b""
    for name, value in parameters.items():
        if not name or "\0" in name + value:
            raise ProtocolError(f"startup parameter {name!r} has no name or holds a zero byte")
        body += f"{name}\0{value}\0".encode()
    return _packet(_VERSION_3, body + b"\0")


def _packet(code: int, body: bytes) -> bytes:
    return wire.int32(len(body) + 8) + wire.int32(code) + body


class StartupReader:
    """Reads a client's opening packets, however they are split."""

    def __init__(self, ignored: Iterable[str] = ()) -> None:
        self._ignored = ignored  # Names of settings to drop.
        self._buffer = bytearray()
        self._unasked_encryption = dict(_ENCRYPTION_CODES)

    def feed(self, data: bytes) -> EncryptionRequest | CancelRequest | LoginRequest | None:
        """The packet that `data` completes, if any."""
        buffer = self._buffer
        buffer += data
        if buffer.startswith(TLS_HANDSHAKE_RECORD):
            raise ProtocolError("direct SSL connections are not supported", "0A000")
        if len(buffer) < 4:
            return None
        length = int.from_bytes(buffer[:4])
        if not 4 <= length - 4 <= MAX_STARTUP_SIZE:
            raise ProtocolError("invalid length of startup packet")
        if len(buffer) < length:
            return None
        code, body = int.from_bytes(buffer[4:8]), bytes(buffer[8:length])
        del buffer[:length]
        if code == _CANCEL_CODE:
            return _parse_cancel(body)
        if method := self._unasked_encryption.pop(code, None):
            # Bytes sent ahead of the answer could pass for part of an encrypted session.
            if buffer:
                raise ProtocolError(f"received unencrypted data after {method} request")
            return EncryptionRequest(method)
        return _parse_login(code, body, {name.encode().lower() for name in self._ignored})

    def take_rest(self) -> bytes:
        rest = bytes(self._buffer)
        self._buffer.clear()
        return rest


def _parse_cancel(body: bytes) -> CancelRequest:
    if len(body) - 4 not in CANCEL_SECRET_SIZES:
        raise ProtocolError("invalid length of cancel request packet")
    return CancelRequest(int.from_bytes(body[:4], signed=True), body[4:])


def _parse_login(version: int, body: bytes, ignored: set[bytes]) -> LoginRequest:
    major, asked_minor = divmod(version, 1 << 16)
    if major != 3:
        raise ProtocolError(
            f"unsupported frontend protocol {major}.{asked_minor}: "
            f"server supports 3.0 to 3.{LATEST_MINOR_VERSION}",
            "0A000",
        )
    special = {b"user": b"", b"database": b"", b"options": b"", b"replication": b"off"}
    direct: list[tuple[bytes, bytes]] = []
    unknown_extensions: list[bytes] = []
    for name, value in _parameters(body):
        if name in special:
            special[name] = value
        elif name.startswith(b"_pq_."):
            unknown_extensions.append(name)
        else:
            direct.append((name, value))
    if not special[b"user"]:
        text = "no PostgreSQL user name specified in startup packet"
        raise ProtocolError(text, "28000", "no_user_name")

    settings: dict[bytes, bytes] = {}
    for name, value in (*option_settings(special[b"options"], b"options" in ignored), *direct):
        if name.lower() in ignored:
            continue
        # A repeated setting takes effect at its last position.
        earlier = settings.pop(name.lower(), None)
        if earlier is not None and name.lower() == b"datestyle":
            value = combined_date_style(earlier, value)
        settings[name.lower()] = value

    # Version 3.1 was never released.
    minor = LATEST_MINOR_VERSION if asked_minor >= LATEST_MINOR_VERSION else 0
    startup = Startup(
        user=_text(special[b"user"]),
        database=_text(special[b"database"] or special[b"user"]),
        settings=settings,
        replication=_wants_replication(special[b"replication"]),
        minor_version=minor,
        logical=special[b"replication"] == b"database",
    )
    granted_in_full = minor == asked_minor and not unknown_extensions
    return LoginRequest(
        startup, b"" if granted_in_full else _negotiation(minor, unknown_extensions)
    )


def _negotiation(minor: int, unknown_extensions: list[bytes]) -> bytes:
    head = wire.int32(_VERSION_3 | minor) + wire.int32(len(unknown_extensions))
    return wire.message(b"v", head + b"".join(name + b"\0" for name in unknown_extensions))


def _parameters(body: bytes) -> list[tuple[bytes, bytes]]:
    strings = body.split(b"\0")
    names, values = strings[:-2:2], strings[1:-2:2]
    if strings[-2:] != [b"", b""] or len(names) != len(values) or not all(names):
        raise ProtocolError("invalid startup packet layout: expected terminator as last byte")
    return list(zip(names, values, strict=True))


def _wants_replication(value: bytes) -> bool:
    word = value.lower()
    if word:
        if value == b"database" or word in (b"1", b"on"):
            return True
        if b"true".startswith(word) or b"yes".startswith(word):
            return True
        if word in (b"0", b"of", b"off") or b"false".startswith(word) or b"no".startswith(word):
            return False
    raise ProtocolError(f'invalid value for parameter "replication": "{_text(value)}"', "22023")


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")
