"""The messages that carry an authentication exchange."""

from enum import IntEnum

from pgbaton.protocol import wire
from pgbaton.protocol.wire import ProtocolError

# PostgreSQL's own ceiling on one step of a SASL exchange. An MD5 answer is shorter.
MAX_AUTH_MESSAGE_SIZE = 1024
# The same for a password or token sent in clear.
MAX_PASSWORD_SIZE = 65535
SCRAM_MECHANISM = b"SCRAM-SHA-256"
SCRAM_PLUS_MECHANISM = b"SCRAM-SHA-256-PLUS"


class AuthRequest(IntEnum):
    """The code that opens an Authentication message."""

    OK = 0
    PASSWORD = 3
    MD5 = 5
    GSSAPI = 7
    SSPI = 9
    SASL = 10
    SASL_CONTINUE = 11
    SASL_FINAL = 12


def request(code: AuthRequest, data: bytes = b"") -> bytes:
    return wire.message(b"R", wire.int32(code) + data)


def parse_request(body: bytes) -> tuple[AuthRequest, bytes]:
    if len(body) < 4:
        raise ProtocolError("truncated authentication request")
    code = int.from_bytes(body[:4])
    try:
        return AuthRequest(code), body[4:]
    except ValueError:
        raise ProtocolError(f"unknown authentication request {code}") from None


def response(data: bytes) -> bytes:
    return wire.message(b"p", data)


def scram_initial_response(client_first: bytes) -> bytes:
    mechanism = SCRAM_PLUS_MECHANISM if client_first.startswith(b"p=") else SCRAM_MECHANISM
    return response(mechanism + b"\0" + wire.int32(len(client_first)) + client_first)


def selects_scram_plus(initial_response: bytes) -> bool:
    return initial_response.startswith(SCRAM_PLUS_MECHANISM + b"\0")


def parse_scram_initial_response(body: bytes, plus_offered: bool = False) -> bytes | None:
    """The client's first SCRAM message, or None if it waits to be prompted for it."""
    mechanism, _, rest = body.partition(b"\0")
    if mechanism != SCRAM_MECHANISM and not (plus_offered and selects_scram_plus(body)):
        raise ProtocolError("client selected an invalid SASL authentication mechanism")
    if rest == wire.int32(-1):
        return None
    if rest[:4] != wire.int32(len(rest) - 4):
        raise ProtocolError("invalid message format")
    return rest[4:]


AUTHENTICATION_OK = request(AuthRequest.OK)
OFFER_SCRAM_PLUS = request(
    AuthRequest.SASL, b"%b\0%b\0\0" % (SCRAM_PLUS_MECHANISM, SCRAM_MECHANISM)
)
OFFER_SCRAM = request(AuthRequest.SASL, SCRAM_MECHANISM + b"\0\0")
