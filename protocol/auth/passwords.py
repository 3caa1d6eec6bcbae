"""The three forms a stored password takes, and what can be computed from each."""

import re
from dataclasses import dataclass, field
from hashlib import md5, sha256

from scramp import ScramException
from scramp.utils import b64dec, h, hi, hmac

from pgbaton.protocol.auth import saslprep

SCRAM_KEY_SIZE = 32
DEFAULT_ITERATIONS = 4096
# A derivation cannot be interrupted, so nobody may ask for hours of it.
MAX_ITERATIONS = 10_000_000

_MD5_HASH = re.compile(r"md5[0-9a-f]{32}")
_VERIFIER = re.compile(r"SCRAM-SHA-256\$([1-9][0-9]{0,9}):([^$]+)\$([^:]+):(.+)")


def raw(password: str) -> bytes:
    """The bytes that the client sent, which need not be UTF-8."""
    return password.encode(errors="surrogateescape")


@dataclass(frozen=True)
class PlainPassword:
    text: str = field(repr=False)


@dataclass(frozen=True)
class Md5Hash:
    hex_digest: bytes = field(repr=False)

    @classmethod
    def of(cls, user: str, password: str) -> "Md5Hash":
        return cls(md5(raw(password + user)).hexdigest().encode())

    def answer(self, salt: bytes) -> bytes:
        """The PasswordMessage body that answers an MD5 challenge."""
        return b"md5" + md5(self.hex_digest + salt).hexdigest().encode() + b"\0"


@dataclass(frozen=True)
class ScramVerifier:
    iterations: int
    salt: bytes = field(repr=False)
    stored_key: bytes = field(repr=False)
    server_key: bytes = field(repr=False)


@dataclass(frozen=True)
class ScramKeys:
    """A ClientKey with the one verifier it satisfies: enough to log in without the password."""

    verifier: ScramVerifier
    client_key: bytes = field(repr=False)


Secret = PlainPassword | Md5Hash | ScramVerifier


def parse_secret(text: str) -> Secret | None:
    """Like PostgreSQL, takes anything but a well-formed hash or verifier as plain text."""
    if not text:
        return None
    if _MD5_HASH.fullmatch(text):
        return Md5Hash(text[3:].encode())
    return _parse_verifier(text) or PlainPassword(text)


def _parse_verifier(text: str) -> ScramVerifier | None:
    if not (parts := _VERIFIER.fullmatch(text)):
        return None
    try:
        salt, stored_key, server_key = (b64dec(part) for part in parts.groups()[1:])
    except ScramException:
        return None
    if not len(stored_key) == len(server_key) == SCRAM_KEY_SIZE:
        return None
    return ScramVerifier(int(parts[1]), salt, stored_key, server_key)


def derive_keys(password: str, salt: bytes, iterations: int) -> ScramKeys:
    """Slow by design (PBKDF2): keep it off the event loop."""
    salted = hi(sha256, raw(saslprep.prepared(password)), salt, iterations)
    client_key = hmac(sha256, salted, b"Client Key")
    server_key = hmac(sha256, salted, b"Server Key")
    return ScramKeys(ScramVerifier(iterations, salt, h(sha256, client_key), server_key), client_key)
