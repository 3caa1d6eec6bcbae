"""Takes an accepted socket from its first byte to a logged-in client or a cancel request."""

import asyncio
import logging
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol, cast

from pgbaton.actors.runtime.auth.authentication import CredentialSource, authenticate
from pgbaton.actors.runtime.auth.errors import LoginRefused
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Dialect
from pgbaton.actors.runtime.tls.cipher import ALPN_PROTOCOL, Cipher, explain
from pgbaton.actors.runtime.tls.policy import ClientTls
from pgbaton.actors.runtime.tls.transport import TlsTransport
from pgbaton.protocol import wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.causes import Cause
from pgbaton.protocol.proxy_header import ProxyHeaderReader
from pgbaton.protocol.startup import (
    TLS_HANDSHAKE_RECORD,
    CancelRequest,
    EncryptionRequest,
    LoginRequest,
    Startup,
    StartupReader,
)

log = logging.getLogger("pgbaton.client")

LOGIN_TIMEOUT_S = 60.0


class LoginHandler(CredentialSource, Protocol):
    """The daemon, as a connection that has not logged in sees it."""

    def opened(self, login: LoginContext) -> None:
        """A connection was accepted. It leaves through `admit` or `ended`."""

    def to_prove(self, startup: Startup, login: LoginContext) -> Startup | None:
        """The login that the rules are applied to, or None if the caller need prove nothing."""

    def admit(self, startup: Startup, login: LoginContext, rest: bytes) -> None:
        """Takes over after AuthenticationOk. Raises ProtocolError to refuse."""

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        """The requester's socket stays open until `done` is called."""

    def ended(self, login: LoginContext, startup: Startup | None, reason: str, kind: str) -> None:
        """Called once for each connection that is not admitted.

        `kind` is cancel, closed, authentication, hba, invalid_startup, protocol_error, refused
        or timeout.
        """


class Handshake(asyncio.Protocol):
    login: LoginContext
    _deadline: asyncio.TimerHandle

    def __init__(
        self,
        handler: LoginHandler,
        timeout_s: float = LOGIN_TIMEOUT_S,
        timeout_for: Callable[[Startup], float] | None = None,
        tls: ClientTls | None = None,
        ignored_parameters: tuple[str, ...] = (),
        dialect: Dialect = NATIVE,
    ) -> None:
        self._handler = handler
        self._dialect = dialect
        self._tls = tls
        self._heard = False
        self._timeout_s = timeout_s
        self._timeout_for = timeout_for
        self._began = asyncio.get_running_loop().time()
        self._proxy_header: ProxyHeaderReader | None = None
        self._packets = StartupReader(ignored_parameters)
        self._messages = wire.MessageReader(messages.MAX_AUTH_MESSAGE_SIZE)
        self._startup: Startup | None = None
        self._login: asyncio.Task[None] | None = None
        self._input: asyncio.Future[None] | None = None
        self._finished = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.login = LoginContext.on(cast(asyncio.Transport, transport))
        if self._handler.policy.is_proxy(self.login):
            self._proxy_header = ProxyHeaderReader()
        self._deadline = asyncio.get_running_loop().call_later(self._timeout_s, self._time_out)
        with self._failing_as("refused"):
            self._handler.opened(self.login)

    def connection_lost(self, exc: Exception | None) -> None:
        self._end("the client closed the connection before logging in", "closed")

    def data_received(self, data: bytes) -> None:
        if self._finished:
            return
        if self._proxy_header is not None:
            with self._failing_as("invalid_startup"):
                self._read_proxy_header(self._proxy_header, data)
        elif self._startup is None:
            with self._failing_as("invalid_startup"):
                self._read_opening_packet(data)
        else:
            self._messages.feed(data)
            if self._input is not None and not self._input.done():
                self._input.set_result(None)
            elif len(self._messages.buffer) > messages.MAX_AUTH_MESSAGE_SIZE:
                self.login.transport.pause_reading()  # Nothing is consuming it.

    def _read_proxy_header(self, reader: ProxyHeaderReader, data: bytes) -> None:
        if (header := reader.feed(data)) is not None:
            self._proxy_header = None
            self.login.relayed_from(header.source)
            if header.rest:
                self.data_received(header.rest)

    def _read_opening_packet(self, data: bytes) -> None:
        is_first, self._heard = not self._heard, self._heard or bool(data)
        if is_first and data.startswith(TLS_HANDSHAKE_RECORD) and self._offers_tls():
            self._queue_for_tls(data)
            return
        match self._packets.feed(data):
            case EncryptionRequest() if self.login.tls:
                raise wire.ProtocolError("received an encryption request inside TLS")
            case EncryptionRequest("SSL") if self._offers_tls():
                self._queue_for_tls(b"")
            case EncryptionRequest():
                self._write(b"N")
            case CancelRequest() as request:
                self._deadline.cancel()
                self.login.transport.pause_reading()
                self._handler.cancel(request, lambda: self._end("cancel request", "cancel"))
            case LoginRequest(startup, negotiation):
                self._startup = startup
                self._apply_own_timeout(startup)
                self._check_encryption()
                self._messages.feed(self._packets.take_rest())
                self._write(negotiation)
                self._login = asyncio.create_task(self._log_in(startup))

    def _offers_tls(self) -> bool:
        return bool(self._tls and self._tls.context) and self.login.host is not None

    def _check_encryption(self) -> None:
        if self._tls and self._tls.required and self._offers_tls() and not self.login.tls:
            text = "Connection without SSL is not allowed by tls_mode."
            raise LoginRefused(text, "28000", "tls_required", "tls_required")

    def _queue_for_tls(self, hello: bytes) -> None:
        """`hello` is the start of a direct handshake, or empty after an SSLRequest."""
        assert self._tls is not None
        loop = asyncio.get_running_loop()
        wait_s = self._tls.take_turn(loop.time())
        if wait_s is None:
            raise LoginRefused("too many TLS handshakes are waiting", "53300", "tls_handshake_fail")
        if wait_s:
            self.login.transport.pause_reading()
            loop.call_later(wait_s, self._start_tls, hello)
        else:
            self._start_tls(hello)

    def _start_tls(self, hello: bytes) -> None:
        assert self._tls is not None and self._tls.context is not None
        if self.login.transport.is_closing():
            return
        if not hello:
            self._write(b"S")
        cipher = Cipher(self._tls.context)
        on_handshake = partial(self._tls_settled, cipher, bool(hello))
        self.login.transport = secured = TlsTransport(self.login.transport, cipher, on_handshake)
        secured.resume_reading()
        secured.data_received(hello)

    def _tls_settled(self, cipher: Cipher, direct: bool, error: ssl.SSLError | None) -> None:
        assert self._tls is not None
        if error is not None:
            self._end(f"TLS handshake failed: {explain(error)}", "tls_handshake_fail")
        elif direct and cipher.state.selected_alpn_protocol() != ALPN_PROTOCOL:
            text = f'a direct TLS connection must ask for the ALPN protocol "{ALPN_PROTOCOL}"'
            self._fail("08P01", text, "tls_handshake_fail")
        else:
            self.login.tls = cipher.description
            self.login.certificate_name = cipher.peer_name
            self.login.channel_binding = self._tls.channel_binding

    async def ask(
        self, request: bytes, expected: str = "SASL", max_size: int = messages.MAX_AUTH_MESSAGE_SIZE
    ) -> bytes:
        self._messages.max_size = max_size
        self._write(request)
        while (answer := self._messages.next()) is None:
            self._input = asyncio.get_running_loop().create_future()
            if not self.login.transport.is_closing():
                self.login.transport.resume_reading()
            await self._input
        kind, body = answer
        if kind != b"p":
            raise wire.ProtocolError(f"expected {expected} response, got message type {kind[0]}")
        return body

    async def _log_in(self, startup: Startup) -> None:
        with self._failing_as("protocol_error"):
            claim = self._handler.to_prove(startup, self.login)
            last_reply = await authenticate(self, claim, self._handler) if claim else b""
            self._login = None
            self._admit(startup, last_reply)

    def _admit(self, startup: Startup, last_reply: bytes) -> None:
        self._write(last_reply + messages.AUTHENTICATION_OK)
        if self.login.transport.is_closing():
            return  # It is about to report its loss here, not to a new protocol.
        self.login.transport.resume_reading()
        with self._failing_as("refused"):
            self._handler.admit(startup, self.login, self._messages.take_rest())
            self._finished = True
            self._deadline.cancel()

    def _apply_own_timeout(self, startup: Startup) -> None:
        timeout_s = self._timeout_for(startup) if self._timeout_for else self._timeout_s
        if timeout_s != self._timeout_s:
            self._deadline.cancel()
            loop = asyncio.get_running_loop()
            self._deadline = loop.call_at(self._began + timeout_s, self._time_out)

    def _time_out(self) -> None:
        self._fail(
            "57014", "canceling authentication due to timeout", "timeout", "client_login_timeout"
        )

    @contextmanager
    def _failing_as(self, kind: str) -> Iterator[None]:
        try:
            yield
        except wire.ProtocolError as error:
            kind = error.kind if isinstance(error, LoginRefused) else kind
            self._fail(error.sqlstate, error.message, kind, error.cause)
        except Exception:
            log.exception("internal error during the login from %s", self.login.address)
            self._fail("XX000", "internal error during login", "refused")

    def _fail(self, sqlstate: str, reason: str, kind: str, cause: Cause | None = None) -> None:
        sqlstate, reason = self._dialect.error(sqlstate, reason, cause)
        self._write(self._dialect.fatal(sqlstate, reason))
        self._end(reason, kind)

    def _write(self, data: bytes) -> None:
        if data and not self.login.transport.is_closing():
            self.login.transport.write(data)

    def _end(self, reason: str, kind: str) -> None:
        if self._finished:
            return
        self._finished = True
        self._deadline.cancel()
        if self._login is not None:
            self._login.cancel()
        self.login.transport.close()
        self._handler.ended(self.login, self._startup, reason, kind)
