"""Takes an accepted socket from its first byte to a logged-in client or a cancel request."""

import asyncio
import secrets
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from hmac import compare_digest
from typing import Protocol, cast

from pgbaton.actors.runtime.login.credentials import Credentials
from pgbaton.protocol import wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.auth.messages import Request
from pgbaton.protocol.auth.passwords import Md5Hash
from pgbaton.protocol.auth.scram import ScramServer
from pgbaton.protocol.startup import (
    CancelRequest,
    EncryptionRequest,
    LoginRequest,
    Startup,
    StartupReader,
)

LOGIN_TIMEOUT_S = 60.0

# Pauses at each `yield` until it is sent the client's next (type, body).
_Exchange = Generator[None, tuple[bytes, bytes], None]


class Gate(Protocol):
    """The daemon, as a connection that has not logged in sees it."""

    def opened(self, transport: asyncio.Transport) -> None:
        """A connection was accepted. It leaves through `admit` or `ended`."""

    def credentials_for(self, startup: Startup, transport: asyncio.Transport) -> Credentials | None:
        """None for an unknown user or database. Raises ProtocolError to refuse."""

    def admit(self, startup: Startup, transport: asyncio.Transport, rest: bytes) -> None:
        """Takes over after AuthenticationOk. Raises ProtocolError to refuse."""

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        """The requester's socket stays open until `done` is called."""

    def ended(
        self, transport: asyncio.Transport, startup: Startup | None, reason: str, kind: str
    ) -> None:
        """Called once for each connection that is not admitted.

        `kind` is cancel, closed, authentication, invalid_startup, protocol_error, refused
        or timeout.
        """


class Handshake(asyncio.Protocol):
    _transport: asyncio.Transport
    _deadline: asyncio.TimerHandle

    def __init__(self, gate: Gate, timeout_s: float = LOGIN_TIMEOUT_S) -> None:
        self._gate = gate
        self._timeout_s = timeout_s
        self._packets = StartupReader()
        self._messages = wire.MessageReader(messages.MAX_AUTH_MESSAGE_SIZE)
        self._startup: Startup | None = None
        self._exchange: _Exchange | None = None
        self._proof_check: asyncio.Task[None] | None = None
        self._finished = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._deadline = asyncio.get_running_loop().call_later(self._timeout_s, self._time_out)
        with self._failing_as("refused"):
            self._gate.opened(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._end("the client closed the connection before logging in", "closed")

    def data_received(self, data: bytes) -> None:
        if self._finished:
            return
        if self._startup is None:
            with self._failing_as("invalid_startup"):
                self._read_opening_packet(data)
        else:
            self._messages.feed(data)
        if self._proof_check is not None:
            # Nothing consumes input during the check, so let no more of it pile up.
            self._transport.pause_reading()
        with self._failing_as("protocol_error"):
            while self._exchange and not self._finished and (answer := self._messages.next()):
                try:
                    self._exchange.send(answer)
                except StopIteration:
                    self._exchange = None

    def _read_opening_packet(self, data: bytes) -> None:
        match self._packets.feed(data):
            case EncryptionRequest():
                self._write(b"N")
            case CancelRequest() as request:
                self._deadline.cancel()
                self._transport.pause_reading()
                self._gate.cancel(request, lambda: self._end("cancel request", "cancel"))
            case LoginRequest(startup, negotiation):
                self._startup = startup
                self._messages.feed(self._packets.take_rest())
                self._write(negotiation)
                with self._failing_as("refused"):
                    self._challenge(startup)

    def _challenge(self, startup: Startup) -> None:
        credentials = self._gate.credentials_for(startup, self._transport)
        # An unknown user goes through the whole exchange, against a password nobody has.
        credentials = credentials or Credentials.plain(startup.user, "")
        if stored := credentials.client_md5:
            self._exchange = self._md5_exchange(startup, stored)
        else:
            self._exchange = self._scram_exchange(startup, credentials)
        next(self._exchange)

    def _md5_exchange(self, startup: Startup, stored: Md5Hash) -> _Exchange:
        salt = secrets.token_bytes(4)
        answer = yield from self._ask(messages.request(Request.MD5, salt), "password")
        if compare_digest(answer, stored.answer(salt)):
            self._admit(startup, b"")
        else:
            self._reject(startup)

    def _scram_exchange(self, startup: Startup, credentials: Credentials) -> _Exchange:
        first = messages.parse_scram_initial_response((yield from self._ask(messages.OFFER_SCRAM)))
        if first is None:
            first = yield from self._ask(messages.request(Request.SASL_CONTINUE))
        scram = credentials.begin_scram()
        challenge = messages.request(Request.SASL_CONTINUE, scram.challenge(first))
        scram.read_proof((yield from self._ask(challenge)))
        self._proof_check = asyncio.create_task(self._check_proof(startup, credentials, scram))

    def _ask(
        self, request: bytes, expected: str = "SASL"
    ) -> Generator[None, tuple[bytes, bytes], bytes]:
        self._write(request)
        kind, body = yield
        if kind != b"p":
            raise wire.ProtocolError(f"expected {expected} response, got message type {kind[0]}")
        return body

    async def _check_proof(
        self, startup: Startup, credentials: Credentials, scram: ScramServer
    ) -> None:
        with self._failing_as("authentication"):
            verifier = await credentials.check_proof(scram)
            # A closing transport is about to report its loss here, not to a new protocol.
            if self._transport.is_closing():
                return
            if verifier is None:
                self._reject(startup)
            else:
                self._transport.resume_reading()
                self._admit(
                    startup, messages.request(Request.SASL_FINAL, scram.signature(verifier))
                )

    def _admit(self, startup: Startup, last_reply: bytes) -> None:
        self._write(last_reply + messages.AUTHENTICATION_OK)
        if self._transport.is_closing():
            return
        with self._failing_as("refused"):
            self._gate.admit(startup, self._transport, self._messages.take_rest())
            self._finished = True
            self._deadline.cancel()

    def _reject(self, startup: Startup) -> None:
        reason = f'password authentication failed for user "{startup.user}"'
        self._fail("28P01", reason, "authentication")

    def _time_out(self) -> None:
        self._fail("57014", "canceling authentication due to timeout", "timeout")

    @contextmanager
    def _failing_as(self, kind: str) -> Iterator[None]:
        try:
            yield
        except wire.ProtocolError as error:
            self._fail(error.sqlstate, error.message, kind)
        except Exception:
            self._fail("XX000", "internal error during login", "refused")
            raise

    def _fail(self, sqlstate: str, reason: str, kind: str) -> None:
        self._write(wire.error_response(sqlstate, reason))
        self._end(reason, kind)

    def _write(self, data: bytes) -> None:
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def _end(self, reason: str, kind: str) -> None:
        if self._finished:
            return
        self._finished = True
        self._deadline.cancel()
        self._transport.close()
        self._gate.ended(self._transport, self._startup, reason, kind)
