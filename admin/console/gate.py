"""Lets operators in to the console, and keeps track of their connections."""

import asyncio
import hmac
import logging
import secrets
from dataclasses import dataclass

from pgbaton.actors.runtime.login.caller import Caller
from pgbaton.actors.runtime.login.credentials import Credentials
from pgbaton.admin.access import CONSOLE_DATABASES, Role, account_of
from pgbaton.admin.console.channel import Channel
from pgbaton.admin.console.conversation import Conversation
from pgbaton.admin.console.dialect import Dialect, Pooler
from pgbaton.admin.console.native import NATIVE
from pgbaton.admin.console.reports import VERSION
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest, Startup

log = logging.getLogger("pgbaton.console")

DIALECTS: dict[str, Dialect] = dict.fromkeys(CONSOLE_DATABASES, NATIVE)
# For each role, so that monitoring cannot lock the admin out.
MAX_CONNECTIONS = 32
_FAREWELL_S = 1.0
_PARAMETERS = {
    b"server_version": VERSION.encode(),
    b"server_encoding": b"UTF8",
    b"client_encoding": b"UTF8",
    b"DateStyle": b"ISO, MDY",
    b"TimeZone": b"UTC",
    b"integer_datetimes": b"on",
    b"standard_conforming_strings": b"on",
}


@dataclass(frozen=True)
class _Guest:
    role: Role
    key: bytes
    conversation: Conversation


class AdminConsole:
    """Implements `admission.Console`."""

    def __init__(self, pooler: Pooler) -> None:
        self._pooler = pooler
        self._guests: dict[asyncio.Task[None], _Guest] = {}
        # Kept because each holds its password's SCRAM keys, which are slow to derive.
        self._credentials: dict[Role, tuple[tuple[str, str], Credentials]] = {}

    def serves(self, database: str) -> bool:
        return database in DIALECTS

    def credentials_for(self, startup: Startup, caller: Caller) -> Credentials | None:
        general = self._pooler.control.settings.general
        if (account := account_of(general, startup.user, caller.direct_host)) is None:
            return None
        role, login = account[0], (startup.user, account[1])
        if role not in self._credentials or self._credentials[role][0] != login:
            self._credentials[role] = login, Credentials.plain(*login)
        return self._credentials[role][1]

    def admit(self, startup: Startup, caller: Caller, rest: bytes) -> None:
        host = caller.direct_host

        def current_role() -> Role:
            account = account_of(self._pooler.control.settings.general, startup.user, host)
            if account is None:
                raise wire.ProtocolError("this console login was removed by a reload", "28000")
            return account[0]

        role = current_role()
        if startup.replication:
            raise wire.ProtocolError("the console takes no replication connections", "0A000")
        if sum(guest.role == role for guest in self._guests.values()) >= MAX_CONNECTIONS:
            text = f"too many console connections for this login (the limit is {MAX_CONNECTIONS})"
            raise wire.ProtocolError(text, "53300")
        who = f"[{startup.user}@{startup.database}] {caller.address}"
        conversation = Conversation(
            Channel(caller.transport, rest),
            DIALECTS[startup.database],
            self._pooler,
            who,
            current_role,
        )
        # Between real process ids and those of pooled clients.
        key = wire.int32(1 << 29 | secrets.randbits(29)) + secrets.token_bytes(4)
        key = peer_keys.stamped(key, self._pooler.control.settings.general.peer_id)
        greeting = b"".join(wire.parameter_status(*each) for each in _PARAMETERS.items())
        caller.transport.write(greeting + wire.message(b"K", key) + wire.READY_IDLE)
        task = asyncio.create_task(_attend(conversation, who))
        self._guests[task] = _Guest(role, key, conversation)
        task.add_done_callback(self._guests.pop)

    def cancel(self, request: CancelRequest) -> bool:
        key = wire.int32(request.process_id) + request.secret
        for guest in self._guests.values():
            if hmac.compare_digest(guest.key, key):
                guest.conversation.cancel()
                return True
        return False

    async def close(self) -> None:
        """Gives commands that have arrived, SHUTDOWN among them, a moment to be answered."""
        stopping = wire.ProtocolError("the pooler is shutting down", "57P01")
        for guest in self._guests.values():
            guest.conversation.channel.end_input(stopping)
        if self._guests:
            _, late = await asyncio.wait(self._guests, timeout=_FAREWELL_S)
            for task in late:
                task.cancel()


async def _attend(conversation: Conversation, who: str) -> None:
    last_words, reason = b"", "the client left"
    try:
        await conversation.run()
    except ConnectionResetError:
        reason = "the connection was lost"
    except wire.ProtocolError as error:
        last_words, reason = wire.error_response(error.sqlstate, error.message), error.message
    except Exception:
        reason = "internal error in the console"
        last_words = wire.error_response("XX000", reason)
        log.exception("%s: %s", who, reason)
    finally:
        conversation.channel.close(last_words)
        log.debug("%s disconnected: %s", who, reason)
