"""Opens connections to PostgreSQL: logged-in backends, and cancel requests."""

import asyncio
import os
import socket
import ssl
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple, cast

from pgbaton.actors.runtime.postgres.credentials import (
    Credentials,
    UnanswerableChallenge,
    new_nonce,
)
from pgbaton.actors.runtime.tls.certificates import end_point_binding
from pgbaton.actors.runtime.tls.cipher import Cipher, explain
from pgbaton.actors.runtime.tls.host_names import name_mismatch
from pgbaton.actors.runtime.tls.policy import ServerTls
from pgbaton.actors.runtime.tls.transport import TlsTransport
from pgbaton.protocol import startup, wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.auth.messages import AuthRequest
from pgbaton.protocol.auth.scram import ScramClient
from pgbaton.protocol.session.baseline import NO_BASELINE, Baseline

# (host, port), or the path of a Unix socket, with @ in front if it is abstract.
Address = tuple[str, int] | str

_MAX_LOGIN_MESSAGE_SIZE = 1 << 16
_MAX_SERVER_PARAMETERS = 256
_MAX_OLD_ERROR_SIZE = 1000
# Shutting down, crashed, starting up, full, and short of memory or descriptors.
_TRANSIENT_SQLSTATES = ("57P01", "57P02", "57P03", "53300", "53200", "53000")
_NOT_AUTHORIZED = "28000"


@dataclass(frozen=True)
class Encryption:
    """How to start TLS with one server."""

    context: ssl.SSLContext
    server_name: str
    required: bool = True
    checks_name: bool = False


@dataclass(frozen=True)
class OpenedBackend:
    """A backend that is ready for a query. Its transport is not reading."""

    transport: asyncio.Transport
    parameters: dict[bytes, bytes]
    key: bytes = field(repr=False)
    address: Address
    rest: bytes
    phase_seconds: dict[str, float]
    tls: str = ""  # The version and cipher.
    encryption: Encryption | None = None  # For its cancel requests.
    baseline: Baseline = NO_BASELINE
    notices: bytes = b""  # Whole messages.
    needed_password: bool = True


class Fault(NamedTuple):
    """Where a login failed. Only the server has a severity; `text` is fit for a client."""

    source: Literal["network", "dns", "tls", "server", "secret"]
    severity: str = ""
    text: str = ""


class ConnectFailed(Exception):
    def __init__(
        self,
        message: str,
        sqlstate: str = "",
        timed_out: bool = False,
        transient: bool = False,
        errno: int | None = None,
        fault: Fault | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.sqlstate = sqlstate
        self.timed_out = timed_out
        # Whether the same login may succeed later with nothing changed on our side.
        self.transient = transient or timed_out or sqlstate in _TRANSIENT_SQLSTATES
        self.errno = errno
        self.fault = fault or Fault("network")

    @property
    def is_refusal(self) -> bool:
        """The server is there, and will not have this login."""
        return bool(self.sqlstate) and not self.transient


class _TlsFailed(OSError):
    """The server agreed to TLS, and the handshake failed."""


class _HandshakeCut(ConnectionResetError):
    """The server agreed to TLS, and hung up without saying why."""


class _TlsDeclined(OSError):
    """The server has no TLS."""


class _ServerError(Exception):
    def __init__(self, body: bytes) -> None:
        fields = wire.error_fields(body)
        super().__init__(fields.get(b"M", b"an error with no message").decode(errors="replace"))
        code = fields.get(b"C", b"")
        self.sqlstate = code.decode() if len(code) == 5 and code.isalnum() else ""
        self.fault = Fault("server", fields.get(b"S", b"FATAL").decode(errors="replace"), str(self))


class _LoginProtocol(asyncio.Protocol):
    """Reads only while a coroutine waits, so the next owner of the socket misses nothing."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.reader = wire.MessageReader(_MAX_LOGIN_MESSAGE_SIZE)
        self.cipher: Cipher | None = None
        self.notices = b""
        self.closed = False
        self.error: Exception | None = None
        self._changed = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.reader.feed(data)
        self.transport.pause_reading()
        self._changed.set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self.error = exc
        self._changed.set()

    def send(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    async def wait(self) -> None:
        """Returns when more bytes have arrived or the connection has closed."""
        self._changed.clear()
        if not self.transport.is_closing():
            self.transport.resume_reading()
        await self._changed.wait()

    async def secure(self, encryption: Encryption) -> None:
        self.send(startup.ssl_request())
        while not (self.reader.buffer or self.closed):
            await self.wait()
        answer = self.reader.take_rest()
        if not answer:
            raise self.error or ConnectionResetError("the server closed the connection")
        if answer.startswith(b"E"):
            # As when it cannot fork. The text is not shown: nothing proves yet who wrote it.
            raise ConnectionRefusedError("the server answered the TLS request with an error")
        if answer == b"N":
            if encryption.required:
                raise _TlsDeclined("the server does not support TLS")
            return
        if answer != b"S":
            raise _TlsFailed("the server did not answer the TLS request with one byte, S or N")
        try:
            cipher = Cipher(encryption.context, encryption.server_name)
        except ValueError as error:
            raise _TlsFailed(f"invalid host for TLS: {error}") from None
        self.transport = secured = TlsTransport(
            self.transport, cipher, lambda _: self._changed.set()
        )
        secured.start_handshake()
        while not (cipher.established or self.closed):
            await self.wait()
        if not cipher.established:
            cause = self.error
            if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLZeroReturnError):
                raise _TlsFailed(f"TLS handshake failed: {explain(cause)}")
            raise _HandshakeCut("the server closed the connection during the TLS handshake")
        if encryption.checks_name:
            state = cipher.state
            if problem := name_mismatch(state.getpeercert() or {}, state.server_hostname or ""):
                raise _TlsFailed(f"TLS handshake failed: certificate verify failed: {problem}")
        self.cipher = cipher

    async def check_first_answer(self) -> None:
        """A postmaster that cannot fork says so in the version 2 format: E, text, a zero byte."""
        buffer = self.reader.buffer
        while len(buffer) < 2 and not self.closed:
            await self.wait()
        # In version 3 a length would follow, and any that we accept begins with a zero byte.
        if len(buffer) < 2 or buffer[0] != ord("E") or buffer[1] == 0:
            return
        while not (0 in buffer or self.closed or len(buffer) > _MAX_OLD_ERROR_SIZE):
            await self.wait()
        text = bytes(buffer[1:_MAX_OLD_ERROR_SIZE]).partition(b"\0")[0].decode(errors="replace")
        raise ConnectionRefusedError(" ".join(text.split()))

    async def receive(self) -> tuple[bytes, bytes]:
        """The next message that is not a notice. An ErrorResponse is raised."""
        while True:
            match self.reader.next():
                case None if self.closed:
                    raise self.error or ConnectionResetError("the server closed the connection")
                case None:
                    await self.wait()
                case (b"E", body):
                    raise _ServerError(body)
                case (b"N", body):
                    if len(self.notices) < _MAX_LOGIN_MESSAGE_SIZE:
                        self.notices += wire.message(b"N", body)
                case (kind, body):
                    return kind, body


def address_of(host: str, port: int) -> Address:
    return f"{host.rstrip('/')}/.s.PGSQL.{port}" if host[:1] in ("/", "@") else (host, port)


async def open_backend(
    host: str,
    port: int,
    database: str,
    credentials: Credentials,
    parameters: dict[str, str],
    timeout_s: float,
    tls: ServerTls | None = None,
    *,
    ip: str = "",
) -> OpenedBackend:
    """Connects and logs in. A `host` that starts with / or @ is a Unix socket directory.

    `ip` is what `host` has already been resolved to.
    """
    target = address_of(ip or host, port)
    failure = f'could not connect to PostgreSQL at "{host}", port {port}'
    parameters = {**parameters, "user": credentials.server_user, "database": database}
    try:
        async with asyncio.timeout(timeout_s):
            return await _log_in_by_mode(host, target, credentials, parameters, tls)
    except TimeoutError as error:
        cause = _describe(error) if error.errno else f"timed out after {timeout_s:g} s"
        raise ConnectFailed(f"{failure}: {cause}", timed_out=True) from None
    except _ServerError as error:
        raise ConnectFailed(f"{failure}: {error}", error.sqlstate, fault=error.fault) from None
    except OSError as error:
        message = f"{failure}: {_describe(error)}"
        if isinstance(error, ssl.SSLError | _TlsFailed | _TlsDeclined):
            raise ConnectFailed(message, fault=Fault("tls")) from None
        raise ConnectFailed(message, transient=True, errno=error.errno) from None
    except UnanswerableChallenge as error:
        text = f'password authentication failed for user "{credentials.server_user}": {error}'
        fault = Fault("secret", text=text)
        raise ConnectFailed(f"{failure}: {error}", "28P01", fault=fault) from None
    except wire.ProtocolError as error:
        raise ConnectFailed(f"{failure}: {error}") from None


async def send_cancel(
    address: Address, key: bytes, timeout_s: float, encryption: Encryption | None = None
) -> bool:
    """True once the server has closed the socket, which it does after acting on the request."""
    try:
        async with asyncio.timeout(timeout_s):
            connection = await _connect(address)
            try:
                if encryption is not None:
                    await connection.secure(encryption)
                connection.send(startup.cancel_request(key))
                while not connection.closed:
                    connection.reader.take_rest()
                    await connection.wait()
                return connection.error is None
            finally:
                connection.transport.abort()
    except OSError:
        return False


def _describe(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return explain(error)
    # Resolver errors have negative numbers, which strerror does not know.
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error)


def _abstract_socket(address: str) -> socket.socket:
    """The event loop would cut the name at its NUL. Such a connect succeeds or fails at once."""
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        connection.connect("\0" + address[1:])
    except OSError:
        connection.close()
        raise
    return connection


async def _connect(address: Address) -> _LoginProtocol:
    loop = asyncio.get_running_loop()
    try:
        if isinstance(address, str) and address.startswith("@"):
            return (
                await loop.create_unix_connection(_LoginProtocol, sock=_abstract_socket(address))
            )[1]
        if isinstance(address, str):
            return (await loop.create_unix_connection(_LoginProtocol, address))[1]
        return (await loop.create_connection(_LoginProtocol, *address))[1]
    except ValueError as error:
        raise OSError(f"invalid host: {error}") from None


async def _log_in_by_mode(
    host: str,
    target: Address,
    credentials: Credentials,
    parameters: dict[str, str],
    tls: ServerTls | None,
) -> OpenedBackend:
    """As in libpq, `allow` and `prefer` try the other way when pg_hba.conf refuses the first."""
    attempt = partial(_log_in, target, credentials, parameters)
    if tls is None or isinstance(target, str):
        return await attempt(None)
    encryption = Encryption(tls.context, host, checks_name=tls.mode == "verify-full")
    if tls.required:
        return await attempt(encryption)
    prefers = tls.mode == "prefer"
    try:
        return await attempt(replace(encryption, required=False) if prefers else None)
    except (_ServerError, _TlsFailed, _HandshakeCut, ssl.SSLError) as first:
        if isinstance(first, _ServerError) and first.sqlstate != _NOT_AUTHORIZED:
            raise
        try:
            return await attempt(None if prefers else encryption)
        except _TlsDeclined:
            raise first from None


async def _log_in(
    target: Address,
    credentials: Credentials,
    parameters: dict[str, str],
    encryption: Encryption | None,
) -> OpenedBackend:
    began = time.monotonic()
    connection = await _connect(target)
    try:
        connected = time.monotonic()
        # A name may resolve to several servers, and a cancel must reach this one.
        reached = (
            None if isinstance(target, str) else connection.transport.get_extra_info("peername")
        )
        if encryption is not None:
            await connection.secure(encryption)
        secured = time.monotonic()
        connection.send(startup.startup_packet(parameters))
        await connection.check_first_answer()
        needed_password = await _authenticate(connection, credentials)
        authenticated = time.monotonic()
        reported, key = await _read_until_ready(connection)
        if connection.transport.is_closing():
            raise ConnectionResetError("the server closed the connection")
    except BaseException:
        connection.transport.abort()
        raise
    return OpenedBackend(
        transport=connection.transport,
        parameters=reported,
        key=key,
        address=(reached[0], reached[1]) if reached else target,
        rest=connection.reader.take_rest(),
        phase_seconds={
            "tcp_connect": connected - began,
            **({"tls": secured - connected} if connection.cipher else {}),
            "auth": authenticated - secured,
            "startup": time.monotonic() - authenticated,
        },
        tls=connection.cipher.description if connection.cipher else "",
        encryption=replace(encryption, required=True) if encryption and connection.cipher else None,
        notices=connection.notices,
        needed_password=needed_password,
    )


async def _authenticate(connection: _LoginProtocol, credentials: Credentials) -> bool:
    """Returns whether the server asked for a password."""
    code, data = await _next_request(connection)
    if code is AuthRequest.OK:
        return False
    if code is AuthRequest.PASSWORD:
        connection.send(messages.response(credentials.server_password().encode() + b"\0"))
    elif code is AuthRequest.MD5:
        connection.send(messages.response(credentials.server_md5().answer(data)))
    elif code is AuthRequest.SASL:
        await _run_scram(connection, credentials, data.split(b"\0"))
    else:
        raise wire.ProtocolError(f"the server asks for unsupported {code.name} authentication")
    await _expect(connection, AuthRequest.OK)
    return True


async def _run_scram(
    connection: _LoginProtocol, credentials: Credentials, mechanisms: list[bytes]
) -> None:
    if messages.SCRAM_MECHANISM not in mechanisms:
        raise wire.ProtocolError("the server offers no SASL mechanism that is supported")
    certificate = (
        connection.cipher.state.getpeercert(binary_form=True) if connection.cipher else None
    )
    binding = end_point_binding(certificate) if certificate else None
    scram = ScramClient(new_nonce(), binding, messages.SCRAM_PLUS_MECHANISM in mechanisms)
    connection.send(messages.scram_initial_response(scram.first()))
    salt, iterations = scram.read_challenge(await _expect(connection, AuthRequest.SASL_CONTINUE))
    connection.send(
        messages.response(scram.prove(await credentials.server_scram_keys(salt, iterations)))
    )
    scram.verify(await _expect(connection, AuthRequest.SASL_FINAL))


async def _next_request(connection: _LoginProtocol) -> tuple[AuthRequest, bytes]:
    kind, body = await connection.receive()
    if kind != b"R":
        raise wire.ProtocolError(f"expected an authentication request, got message type {kind[0]}")
    return messages.parse_request(body)


async def _expect(connection: _LoginProtocol, expected: AuthRequest) -> bytes:
    code, data = await _next_request(connection)
    if code is not expected:
        raise wire.ProtocolError(f"expected authentication step {expected.name}, got {code.name}")
    return data


async def _read_until_ready(connection: _LoginProtocol) -> tuple[dict[bytes, bytes], bytes]:
    parameters: dict[bytes, bytes] = {}
    key = b""
    while True:
        kind, body = await connection.receive()
        if kind == b"Z" and body == b"I":
            return parameters, key
        if kind == b"K" and len(body) - 4 in startup.CANCEL_SECRET_SIZES:
            key = body
        elif kind == b"S" and body.count(b"\0") == 2 and body.endswith(b"\0"):
            name, value, _ = body.split(b"\0")
            parameters[name] = value
            if len(parameters) > _MAX_SERVER_PARAMETERS:
                raise wire.ProtocolError("the server reports too many parameters")
        else:
            raise wire.ProtocolError(f"unexpected or malformed message type {kind[0]} in startup")
