"""Makes a client prove that it is the user it names."""

import secrets
from hmac import compare_digest
from typing import Protocol

from pgbaton.actors.runtime.login.caller import Caller
from pgbaton.actors.runtime.login.credentials import Credentials
from pgbaton.protocol import wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.auth.messages import Request
from pgbaton.protocol.auth.passwords import Md5Hash
from pgbaton.protocol.startup import Startup


class Refused(wire.ProtocolError):
    """A login that is turned away. `kind` is what it is counted as."""

    def __init__(self, message: str, sqlstate: str, kind: str) -> None:
        super().__init__(message, sqlstate)
        self.kind = kind


class Line(Protocol):
    """The connection of a client that is logging in."""

    caller: Caller

    async def ask(self, request: bytes, expected: str = "SASL") -> bytes:
        """Sends an authentication request, and returns the body of the answer."""


class Directory(Protocol):
    async def credentials_for(self, startup: Startup, caller: Caller) -> Credentials | None:
        """None for an unknown user or database. Raises ProtocolError to refuse."""


def wrong_password(startup: Startup) -> Refused:
    text = f'password authentication failed for user "{startup.user}"'
    return Refused(text, "28P01", "authentication")


async def authenticate(line: Line, startup: Startup, directory: Directory) -> bytes:
    """Returns what to send ahead of AuthenticationOk, or raises."""
    try:
        credentials = await directory.credentials_for(startup, line.caller)
    except Refused:
        raise
    except wire.ProtocolError as error:
        raise Refused(error.message, error.sqlstate, "refused") from None
    # An unknown user goes through the whole exchange, against a password nobody has.
    credentials = credentials or Credentials.plain(startup.user, "")
    if stored := credentials.client_md5:
        return await _md5(line, startup, stored)
    return await _scram(line, startup, credentials)


async def _md5(line: Line, startup: Startup, stored: Md5Hash) -> bytes:
    salt = secrets.token_bytes(4)
    answer = await line.ask(messages.request(Request.MD5, salt), "password")
    if not compare_digest(answer, stored.answer(salt)):
        raise wrong_password(startup)
    return b""


async def _scram(line: Line, startup: Startup, credentials: Credentials) -> bytes:
    first = messages.parse_scram_initial_response(await line.ask(messages.OFFER_SCRAM))
    if first is None:
        first = await line.ask(messages.request(Request.SASL_CONTINUE))
    scram = credentials.begin_scram()
    scram.read_proof(
        await line.ask(messages.request(Request.SASL_CONTINUE, scram.challenge(first)))
    )
    verifier = await credentials.check_proof(scram)
    if verifier is None:
        raise wrong_password(startup)
    return messages.request(Request.SASL_FINAL, scram.signature(verifier))
