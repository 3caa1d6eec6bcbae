"""What a pool checks its clients against, and what it logs in to PostgreSQL with."""

import asyncio
import hashlib
import hmac
import secrets
from base64 import b64encode
from typing import NamedTuple

from pgbaton.actors.runtime.postgres.tokens import PRIVATE_KEY_PREFIX, PUBLIC_KEY_PREFIX, TokenKey
from pgbaton.actors.topology import settings
from pgbaton.protocol.auth.passwords import (
    DEFAULT_ITERATIONS,
    Md5Hash,
    PlainPassword,
    ScramKeys,
    ScramVerifier,
    Secret,
    derive_keys,
    parse_secret,
    raw,
)
from pgbaton.protocol.auth.scram import ScramServer

_salt_key = bytearray(secrets.token_bytes(32))
_SALT_SIZE = 16
# One for clients and one for the server, with room for a changed server salt.
_MAX_DERIVATIONS = 4


class UnanswerableChallenge(Exception):
    """The configured secret cannot answer what the server asked for."""


def use_salt_key(key: bytes) -> None:
    """A salt that differed between workers would mark a user as unknown."""
    _salt_key[:] = key


def keyed_bytes(purpose: bytes, name: str, size: int) -> bytes:
    """The same in every worker, and not to be guessed from outside."""
    seed = hmac.digest(_salt_key, purpose + b"\0" + name.encode(), "sha256")
    return hashlib.shake_256(seed).digest(size)


class Challenge(NamedTuple):
    """All that a client who lacks the password learns of a secret."""

    md5: bool = False
    iterations: int = DEFAULT_ITERATIONS
    salt_size: int = _SALT_SIZE


def new_nonce() -> bytes:
    return b64encode(secrets.token_bytes(18))


class Credentials:
    """The secrets of one (database, user) pool."""

    def __init__(self, user: settings.User, iterations: int = DEFAULT_ITERATIONS) -> None:
        self.iterations = iterations  # Of SCRAM, where no verifier dictates them.
        self._md5_for_plain = False
        self.username = user.username
        self.server_user = user.server_username or user.username
        self.exists = True
        self.pam_service = user.auth_pam_service
        self.lent_password = ""
        self.imitate: Challenge | None = None  # What to imitate, for want of a secret.
        self.client_token_key = TokenKey.of(user.password, PUBLIC_KEY_PREFIX)
        self._server_token_key = TokenKey.of(user.server_password, PRIVATE_KEY_PREFIX)
        self._client_secret = None if self.client_token_key else parse_secret(user.password)
        if self._client_secret == Md5Hash.of(user.username, ""):
            self._client_secret = None
        self._server_secret: Secret | None = None
        if user.server_password is not None:
            self._server_secret = (
                None if self._server_token_key else parse_secret(user.server_password)
            )
        elif self.server_user == user.username:
            self._server_secret = self._client_secret
        self._proven_keys: ScramKeys | None = None
        self._derivations: dict[tuple[str, bytes, int], asyncio.Future[ScramKeys]] = {}

    @classmethod
    def plain(cls, username: str, password: str) -> "Credentials":
        """Takes `password` as plain text, even if it looks like a hash."""
        credentials = cls(settings.User(username=username, password="", pool_size=1))
        if password:
            credentials._client_secret = credentials._server_secret = PlainPassword(password)
        return credentials

    @classmethod
    def stored(
        cls, username: str, secret: str, iterations: int = DEFAULT_ITERATIONS
    ) -> "Credentials":
        """From a plain password, a hash or a verifier, as PgBouncer would use it."""
        if isinstance(parse_secret(secret), Md5Hash | ScramVerifier):
            credentials = cls(settings.User(username=username, password=secret, pool_size=1))
        else:
            credentials = cls.plain(username, secret)
        credentials.iterations, credentials._md5_for_plain = iterations, True
        return credentials

    @classmethod
    def of_nobody(cls, username: str) -> "Credentials":
        """For an unknown user: a whole exchange, against a password that nobody has."""
        nobody = cls.plain(username, "")
        nobody.exists = False
        return nobody

    @property
    def has_secret(self) -> bool:
        return self._client_secret is not None

    @property
    def challenge(self) -> Challenge:
        salt, iterations = self._client_salting()
        return Challenge(self.client_md5 is not None, iterations, len(salt))

    @property
    def can_log_in(self) -> bool:
        """False while a verifier waits for a first client to reveal its ClientKey."""
        return not (
            isinstance(self._server_secret, ScramVerifier)
            and self._server_secret == self._client_secret
            and self._proven_keys is None
        )

    @property
    def client_key(self) -> bytes:
        """Empty until a client has revealed it."""
        return self._proven_keys.client_key if self._proven_keys else b""

    def adopt_client_key(self, key: bytes) -> None:
        """Takes a ClientKey that another process saw, if it satisfies our verifier."""
        secret = self._client_secret
        if isinstance(secret, ScramVerifier) and hmac.compare_digest(
            hashlib.sha256(key).digest(), secret.stored_key
        ):
            self._proven_keys = ScramKeys(secret, key)

    def lend_password(self, password: str) -> None:
        """Keeps one that PAM or LDAP accepted, if there is nothing else to log in with."""
        lacks_secret = self._server_secret is None and self._server_token_key is None
        if password and self.server_user == self.username and (lacks_secret or self.lent_password):
            self.lent_password, self._server_secret = password, PlainPassword(password)

    @property
    def client_md5(self) -> Md5Hash | None:
        """The hash to challenge clients with. Without one they use SCRAM."""
        if self.imitate is not None and self.imitate.md5:
            return Md5Hash(secrets.token_hex(16).encode())
        if self._md5_for_plain and isinstance(self._client_secret, PlainPassword):
            return Md5Hash.of(self.username, self._client_secret.text)
        return self._client_secret if isinstance(self._client_secret, Md5Hash) else None

    def begin_scram(self) -> ScramServer:
        return ScramServer(new_nonce(), *self._client_salting())

    async def check_proof(self, exchange: ScramServer) -> ScramVerifier | None:
        """The verifier that the client's proof satisfies, or None for a wrong password."""
        secret = self._client_secret
        if isinstance(secret, PlainPassword):
            verifier = (await self._derive(secret.text, *self._client_salting())).verifier
        elif isinstance(secret, ScramVerifier):
            verifier = secret
        else:
            # The same work as a real check, against keys that nobody can prove.
            exchange.verify(ScramVerifier(DEFAULT_ITERATIONS, b"", bytes(32), bytes(32)))
            return None
        keys = exchange.verify(verifier)
        if keys is None:
            return None
        if isinstance(secret, ScramVerifier):
            if (await self._derive("", secret.salt, secret.iterations)).verifier == secret:
                return None
            self._proven_keys = keys
        return verifier

    async def check_password(self, password: str) -> bool:
        """Checks one sent in clear, with the same work whatever the secret, or without one."""
        secret = self._client_secret
        # Not through `_derive`: guesses must not push out the keys that it keeps.
        keys = await asyncio.to_thread(derive_keys, password, *self._client_salting())
        if not password or secret is None:
            return False
        if isinstance(secret, PlainPassword):
            return hmac.compare_digest(raw(password), raw(secret.text))
        if isinstance(secret, Md5Hash):
            given = Md5Hash.of(self.username, password)
            return hmac.compare_digest(given.hex_digest, secret.hex_digest)
        if not hmac.compare_digest(keys.verifier.stored_key, secret.stored_key):
            return False
        self._proven_keys = keys
        return True

    def server_password(self) -> str:
        if self._server_token_key is not None:
            return self._server_token_key.issue(self.server_user)
        if isinstance(self._server_secret, PlainPassword):
            return self._server_secret.text
        raise self._cannot_answer("a clear-text password")

    def server_md5(self) -> Md5Hash:
        if isinstance(self._server_secret, PlainPassword):
            return Md5Hash.of(self.server_user, self._server_secret.text)
        if isinstance(self._server_secret, Md5Hash):
            return self._server_secret
        raise self._cannot_answer("MD5 authentication")

    async def server_scram_keys(self, salt: bytes, iterations: int) -> ScramKeys:
        secret = self._server_secret
        if isinstance(secret, PlainPassword):
            return await self._derive(secret.text, salt, iterations)
        if not isinstance(secret, ScramVerifier):
            raise self._cannot_answer("SCRAM authentication")
        if (secret.salt, secret.iterations) != (salt, iterations):
            raise UnanswerableChallenge(
                f'the SCRAM verifier configured for user "{self.server_user}" has a different '
                "salt or iteration count from the server's; copy it again from pg_authid or "
                "set a plain server_password"
            )
        if self._proven_keys is None or self._proven_keys.verifier != secret:
            raise UnanswerableChallenge(
                f'the SCRAM verifier configured for user "{self.server_user}" cannot log in '
                "until a client has logged in against it; a plain server_password needs no client"
            )
        return self._proven_keys

    def _cannot_answer(self, method: str) -> UnanswerableChallenge:
        if self._server_token_key is not None:
            held = "only a JWT key"
        elif self._server_secret is None:
            held = "no password"
        elif isinstance(self._server_secret, Md5Hash):
            held = "only an MD5 hash"
        else:
            held = "only a SCRAM verifier"
        return UnanswerableChallenge(
            f'the server asks for {method}, but user "{self.server_user}" has {held} '
            "configured; set a plain server_password"
        )

    def _client_salting(self) -> tuple[bytes, int]:
        if isinstance(self._client_secret, ScramVerifier):
            return self._client_secret.salt, self._client_secret.iterations
        # Real and unknown users get their salt the same way, so it does not tell them apart.
        _, iterations, size = self.imitate or Challenge(iterations=self.iterations)
        return keyed_bytes(b"salt", self.username, size), iterations

    async def _derive(self, password: str, salt: bytes, iterations: int) -> ScramKeys:
        inputs = (password, salt, iterations)
        derivation = self._derivations.pop(inputs, None)
        if derivation is None:
            derivation = asyncio.get_running_loop().run_in_executor(None, derive_keys, *inputs)
        self._derivations[inputs] = derivation
        if len(self._derivations) > _MAX_DERIVATIONS:
            del self._derivations[next(iter(self._derivations))]
        # Other logins share this derivation, so one that gives up must not cancel it.
        return await asyncio.shield(derivation)
