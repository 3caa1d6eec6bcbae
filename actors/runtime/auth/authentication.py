"""Makes a client prove that it is the user it names."""

import asyncio
import logging
import pwd
import secrets
import socket
import struct
from hmac import compare_digest
from typing import Protocol

from pgbaton.actors.runtime.auth.errors import LoginRefused, wrong_password
from pgbaton.actors.runtime.auth.external.authenticator import ExternalAuthenticator, Unavailable
from pgbaton.actors.runtime.auth.external.pam import PamService
from pgbaton.actors.runtime.auth.external.thread_pool import AuthThreadPool
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.runtime.auth.policy import LoginPolicy
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.protocol import wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.auth.messages import AuthRequest
from pgbaton.protocol.auth.passwords import Md5Hash
from pgbaton.protocol.causes import Cause
from pgbaton.protocol.startup import Startup

log = logging.getLogger("pgbaton.client")

_METHOD_CAUSES: dict[str, Cause] = {"trust": "trust", "cert": "cert", "peer": "peer"}


class AuthChannel(Protocol):
    """The connection of a client that is logging in."""

    login: LoginContext

    async def ask(
        self, request: bytes, expected: str = "SASL", max_size: int = messages.MAX_AUTH_MESSAGE_SIZE
    ) -> bytes:
        """Sends an authentication request, and returns the body of the answer."""


class CredentialSource(Protocol):
    policy: LoginPolicy
    auth_threads: AuthThreadPool

    async def credentials_for(self, startup: Startup, login: LoginContext) -> Credentials | None:
        """None for an unknown user or database. Raises ProtocolError to refuse."""


async def authenticate(channel: AuthChannel, startup: Startup, source: CredentialSource) -> bytes:
    """Returns what to send ahead of AuthenticationOk, or raises."""
    policy = source.policy
    method, map_name = policy.method_for(startup, channel.login)
    if method == "reject":
        raise _not_permitted(startup, channel.login, policy.has_rule_for(startup, channel.login))
    if method in ("cert", "peer"):
        name = (
            channel.login.certificate_name if method == "cert" else await _account_of(channel.login)
        )
        if not name or not policy.maps.allows(map_name, name, startup.user):
            raise _failed(method, startup)
    authenticator = policy.authenticator_for(method, startup, channel.login)
    channel.login.is_external = authenticator is not None
    try:
        credentials = await source.credentials_for(startup, channel.login)
    except LoginRefused:
        raise
    except wire.ProtocolError as error:
        raise LoginRefused(error.message, error.sqlstate, "refused", error.cause) from None
    # An unknown user goes through the whole exchange, against a password nobody has.
    credentials = credentials or Credentials.of_nobody(startup.user)
    if method in ("trust", "any", "cert", "peer"):
        if not credentials.exists:
            raise _failed(method, startup)
        return b""
    if credentials.pam_service and method != "ldap":
        authenticator = PamService(credentials.pam_service)
    if authenticator is not None:
        await _consult(channel, startup, credentials, authenticator, source.auth_threads)
        return b""
    return await _challenge(channel, startup, credentials, method)


def _not_permitted(startup: Startup, login: LoginContext, by_rule: bool) -> LoginRefused:
    text = (
        f"Connection from {login.address} to {startup.user}@{startup.database} "
        f"(TLS: {'true' if login.tls else 'false'}) is not permitted by HBA configuration. "
        "Please contact your database administrator."
    )
    return LoginRefused(text, "28000", "hba", "hba_rejects" if by_rule else "hba_has_no_rule")


def _failed(method: str, startup: Startup) -> LoginRefused:
    name = "certificate" if method == "cert" else method
    text = f'{name} authentication failed for user "{startup.user}"'
    return LoginRefused(text, "28000", "authentication", _METHOD_CAUSES.get(method))


async def _account_of(login: LoginContext) -> str | None:
    """The system account at the other end of the Unix socket."""
    layout = struct.Struct("iII")
    try:
        connection = login.transport.get_extra_info("socket")
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, layout.size)
        # The account database may be on the network.
        return (await asyncio.to_thread(pwd.getpwuid, layout.unpack(peer)[1])).pw_name
    except (OSError, KeyError, AttributeError):  # Gone, nameless, or not Linux.
        return None


async def _clear_text(channel: AuthChannel, startup: Startup, errors: str = "strict") -> str:
    request = messages.request(AuthRequest.PASSWORD)
    answer = await channel.ask(request, "password", messages.MAX_PASSWORD_SIZE)
    if not answer or answer.find(0) != len(answer) - 1:
        raise wire.ProtocolError("invalid password packet size")
    try:
        return answer[:-1].decode(errors=errors)
    except UnicodeDecodeError:
        raise wrong_password(startup.user) from None


async def _consult(
    channel: AuthChannel,
    startup: Startup,
    credentials: Credentials,
    authenticator: ExternalAuthenticator,
    auth_threads: AuthThreadPool,
) -> None:
    password = await _clear_text(channel, startup)
    if not password:  # To LDAP it would be an anonymous bind, which succeeds.
        raise LoginRefused(
            "empty password returned by client", "28P01", "authentication", "empty_password"
        )
    name, who = authenticator.kind.upper(), f"{startup.user}@{startup.database}"
    text = f'{name} authentication failed for user "{startup.user}"'
    # Nobody gets to try passwords of, or lock, accounts that have no business here.
    objection: str | None = "the user has no pool here"
    if credentials.exists:
        try:
            objection = await auth_threads.objection(
                authenticator, startup.user, password, channel.login.host
            )
        except Unavailable as error:
            log.error("[%s] %s could not check the password: %s", who, name, error)
            raise LoginRefused(text, "58000", "refused", authenticator.kind) from None
    if objection is not None:
        log.info("[%s] %s refusal: %s", who, name, objection)
        raise LoginRefused(text, "28P01", "authentication", authenticator.kind)
    credentials.lend_password(password)
    if not credentials.can_log_in:
        await credentials.check_password(password)  # If it fits the verifier, this gives the key.


async def _challenge(
    channel: AuthChannel, startup: Startup, credentials: Credentials, method: str
) -> bytes:
    if key := credentials.client_token_key:
        token = (await _clear_text(channel, startup)).encode()
        if not await asyncio.to_thread(key.accepts, token, startup.user):
            text = "JWT token validation failed. Please provide a valid token."
            raise LoginRefused(text, "28P01", "authentication")
        return b""
    if method == "password":
        password = await _clear_text(channel, startup, errors="surrogateescape")
        if not await credentials.check_password(password):
            raise wrong_password(startup.user, "wrong_password" if password else "empty_password")
        return b""
    if method == "md5" and (stored := credentials.client_md5):
        return await _md5(channel, startup, stored)
    return await _scram(channel, startup, credentials)


async def _md5(channel: AuthChannel, startup: Startup, stored: Md5Hash) -> bytes:
    salt = secrets.token_bytes(4)
    answer = await channel.ask(messages.request(AuthRequest.MD5, salt), "password")
    if not compare_digest(answer, stored.answer(salt)):
        fresh = await channel.login.identity.refetch() if channel.login.identity else None
        if not (
            fresh and fresh.client_md5 and compare_digest(answer, fresh.client_md5.answer(salt))
        ):
            raise wrong_password(startup.user)
    return b""


async def _scram(channel: AuthChannel, startup: Startup, credentials: Credentials) -> bytes:
    binding = channel.login.channel_binding
    choice = await channel.ask(messages.OFFER_SCRAM_PLUS if binding else messages.OFFER_SCRAM)
    first = messages.parse_scram_initial_response(choice, plus_offered=binding is not None)
    if first is None:
        first = await channel.ask(messages.request(AuthRequest.SASL_CONTINUE))
    scram = credentials.begin_scram()
    challenge = scram.challenge(first, binding, messages.selects_scram_plus(choice))
    scram.read_proof(await channel.ask(messages.request(AuthRequest.SASL_CONTINUE, challenge)))
    verifier = await credentials.check_proof(scram)
    if verifier is None:
        raise wrong_password(startup.user, "wrong_proof")
    return messages.request(AuthRequest.SASL_FINAL, scram.signature(verifier))
