"""Both ends of SCRAM-SHA-256 (RFC 5802), in PostgreSQL's dialect.

Built on scramp's primitives because its own client needs the plain password, and its server
neither yields the ClientKey nor accepts the empty user name that libpq sends.
"""

import re
from base64 import b64encode
from hashlib import sha256
from hmac import compare_digest

from scramp import ScramException
from scramp.utils import b64dec, h, hmac, xor

from pgbaton.protocol.auth.passwords import MAX_ITERATIONS, SCRAM_KEY_SIZE, ScramKeys, ScramVerifier
from pgbaton.protocol.wire import ProtocolError

_NONCE = rb"r=(?P<nonce>[\x21-\x2b\x2d-\x7e]+)"
_EXTENSIONS = rb"(?:,[A-Za-z]=[^,\0]*)*"
_CLIENT_FIRST = re.compile(
    rb"(?P<header>(?:[ny]|p=[a-z-]+),,)(?P<bare>n=[^,\0]*," + _NONCE + _EXTENSIONS + b")"
)
_SERVER_FIRST = re.compile(_NONCE + rb",s=(?P<salt>[^,]+),i=(?P<count>[0-9]{1,10})" + _EXTENSIONS)
_CLIENT_FINAL = re.compile(
    rb"(?P<unproven>c=(?P<binding>[^,]*)," + _NONCE + _EXTENSIONS + rb"),p=(?P<proof>[^,]+)"
)
_SERVER_FINAL = re.compile(rb"v=(?P<signature>[^,]+)" + _EXTENSIONS)
_NO_CHANNEL_BINDING = b"n,,"
_BINDING_NOT_OFFERED = b"y,,"
_END_POINT_BINDING = b"p=tls-server-end-point,,"


class ScramServer:
    """Checks one client. Call `challenge`, `read_proof`, `verify` and `signature` in turn."""

    def __init__(self, nonce: bytes, salt: bytes, iterations: int) -> None:
        self._nonce = nonce
        self._parameters = b"s=%b,i=%d" % (b64encode(salt), iterations)
        self._binding = b""
        self._transcript = b""
        self._proof = b""

    def challenge(
        self, client_first: bytes, binding: bytes | None = None, plus: bool = False
    ) -> bytes:
        """`binding` is given if SCRAM-SHA-256-PLUS was offered; `plus` says it was chosen."""
        if client_first.startswith((b"n,a=", b"y,a=")):
            raise ProtocolError(
                "client uses authorization identity, but it is not supported", "0A000"
            )
        if client_first.startswith((b"n,,m=", b"y,,m=")):
            raise ProtocolError("client requires an unsupported SCRAM extension", "0A000")
        parts = _parse(_CLIENT_FIRST, client_first)
        self._binding = _agreed_binding(parts["header"], binding, plus)
        self._nonce = parts["nonce"] + self._nonce
        server_first = b"r=%b,%b" % (self._nonce, self._parameters)
        self._transcript = parts["bare"] + b"," + server_first
        return server_first

    def read_proof(self, client_final: bytes) -> None:
        parts = _parse(_CLIENT_FINAL, client_final)
        if parts["binding"] != b64encode(self._binding):
            if self._binding.startswith(_END_POINT_BINDING):
                raise ProtocolError("SCRAM channel binding check failed", "28000")
            raise ProtocolError(
                "unexpected SCRAM channel-binding attribute in client-final-message"
            )
        if parts["nonce"] != self._nonce:
            raise ProtocolError("invalid SCRAM response")
        self._proof = _decode(parts["proof"])
        if len(self._proof) != SCRAM_KEY_SIZE:
            raise _malformed()
        self._transcript += b"," + parts["unproven"]

    def verify(self, verifier: ScramVerifier) -> ScramKeys | None:
        """The keys that the client proved it holds, or None for a wrong password."""
        client_key = xor(self._proof, hmac(sha256, verifier.stored_key, self._transcript))
        if compare_digest(h(sha256, client_key), verifier.stored_key):
            return ScramKeys(verifier, client_key)
        return None

    def signature(self, verifier: ScramVerifier) -> bytes:
        return b"v=" + b64encode(hmac(sha256, verifier.server_key, self._transcript))


class ScramClient:
    """Logs in to one server. Call `first`, `read_challenge`, `prove` and `verify` in turn."""

    def __init__(self, nonce: bytes, binding: bytes | None = None, plus: bool = False) -> None:
        """`binding` is that of the TLS connection; `plus` says the server offers to check it."""
        self._header = self._binding = _BINDING_NOT_OFFERED if binding else _NO_CHANNEL_BINDING
        if binding and plus:
            self._header, self._binding = _END_POINT_BINDING, _END_POINT_BINDING + binding
        self._nonce = nonce
        # PostgreSQL takes the user name from the startup packet.
        self._transcript = b"n=,r=" + nonce
        self._expected_signature = b""

    def first(self) -> bytes:
        return self._header + self._transcript

    def read_challenge(self, server_first: bytes) -> tuple[bytes, int]:
        """The salt and iteration count that the keys must be derived with."""
        parts = _parse(_SERVER_FIRST, server_first)
        if parts["nonce"] == self._nonce or not parts["nonce"].startswith(self._nonce):
            raise ProtocolError("the server's SCRAM nonce does not extend ours")
        iterations = int(parts["count"])
        if not 1 <= iterations <= MAX_ITERATIONS:
            raise ProtocolError(
                f"the server asks for {iterations} SCRAM iterations, not 1 to {MAX_ITERATIONS}"
            )
        self._nonce = parts["nonce"]
        self._transcript += b"," + server_first
        return _decode(parts["salt"]), iterations

    def prove(self, keys: ScramKeys) -> bytes:
        unproven = b"c=%b,r=%b" % (b64encode(self._binding), self._nonce)
        self._transcript += b"," + unproven
        self._expected_signature = hmac(sha256, keys.verifier.server_key, self._transcript)
        proof = xor(keys.client_key, hmac(sha256, keys.verifier.stored_key, self._transcript))
        return unproven + b",p=" + b64encode(proof)

    def verify(self, server_final: bytes) -> None:
        signature = _decode(_parse(_SERVER_FINAL, server_final)["signature"])
        if not compare_digest(signature, self._expected_signature):
            raise ProtocolError("the server's SCRAM signature is wrong")


def _agreed_binding(header: bytes, binding: bytes | None, plus: bool) -> bytes:
    """What the client's last message must repeat."""
    if plus != header.startswith(b"p="):
        raise _malformed()
    if plus:
        if header != _END_POINT_BINDING or binding is None:
            raise ProtocolError("unsupported SCRAM channel-binding type")
        return header + binding
    if binding is not None and header == _BINDING_NOT_OFFERED:
        # Somebody on the way removed the offer.
        raise ProtocolError("SCRAM channel binding negotiation error", "28000")
    return header


def _parse(grammar: re.Pattern[bytes], text: bytes) -> re.Match[bytes]:
    if parts := grammar.fullmatch(text):
        return parts
    raise _malformed()


def _decode(text: bytes) -> bytes:
    try:
        return bytes(b64dec(text))
    except ScramException:
        raise _malformed() from None


def _malformed() -> ProtocolError:
    return ProtocolError("malformed SCRAM message")
