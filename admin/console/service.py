"""Lets operators in to the console, and keeps track of their connections."""

import asyncio
import hmac
import logging
import secrets
import time
from dataclasses import dataclass

from msgspec.structs import replace

from pgbaton.actors import reasons
from pgbaton.actors.runtime.auth.login_context import Caller
from pgbaton.actors.runtime.auth.login_service import Admission
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.stats.sockets import caller_view
from pgbaton.actors.runtime.stats.views import SocketView
from pgbaton.admin.access import CONSOLE_DATABASES, PGBOUNCER, Role
from pgbaton.admin.compat.pgbouncer.console import dialect_for
from pgbaton.admin.compat.pgbouncer.log_messages import wording_for
from pgbaton.admin.console.connection import Channel
from pgbaton.admin.console.conversation import Conversation
from pgbaton.admin.console.grammar import Pooler
from pgbaton.admin.console.logins import Logins
from pgbaton.admin.console.native import NATIVE
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest, Startup

log = logging.getLogger("pgbaton.console")

_NAMES = (*CONSOLE_DATABASES, PGBOUNCER)
# For each role, so that monitoring cannot lock the admin out.
MAX_CONNECTIONS = 32
_FAREWELL_S = 1.0


@dataclass
class _Guest:
    role: Role
    key: bytes
    conversation: Conversation
    startup: Startup
    caller: Caller
    dismissal: str = ""

    @property
    def number(self) -> int:
        return int.from_bytes(self.key[:4])


class AdminConsole:
    """Implements `admission.Console`."""

    def __init__(self, pooler: Pooler) -> None:
        self.logins = 0
        self._past_queries = 0
        self._pooler = pooler
        self._guests: dict[asyncio.Task[str], _Guest] = {}
        self._logins = Logins(lambda: pooler.control.settings)

    @property
    def clients(self) -> int:
        return len(self._guests)

    @property
    def queries(self) -> int:
        return self._past_queries + sum(each.conversation.queries for each in self._guests.values())

    def serves(self, database: str) -> bool:
        return database in _NAMES and database not in self._pooler.control.settings.pools

    def to_prove(self, startup: Startup, caller: Caller) -> Startup | None:
        return self._logins.to_prove(startup, caller)

    async def credentials_for(
        self, startup: Startup, caller: Caller, admission: Admission
    ) -> Credentials | None:
        return await self._logins.credentials_for(startup, caller, admission)

    def admit(self, startup: Startup, caller: Caller, rest: bytes) -> None:
        role, current_role = self._logins.admit(startup, caller)
        if startup.replication:
            raise wire.ProtocolError("the console takes no replication connections", "0A000")
        if sum(guest.role == role for guest in self._guests.values()) >= MAX_CONNECTIONS:
            text = f"too many console connections for this login (the limit is {MAX_CONNECTIONS})"
            raise wire.ProtocolError(text, "53300")
        who = f"[{startup.user}@{startup.database}] {caller.address}"
        general, channel = self._pooler.control.settings.general, Channel(caller.transport, rest)
        dialect = dialect_for(general) if startup.database == PGBOUNCER else NATIVE
        conversation = Conversation(channel, dialect, self._pooler, who, current_role)
        # Between real process ids and those of pooled clients.
        key = wire.int32(1 << 29 | secrets.randbits(29)) + secrets.token_bytes(4)
        key = peer_keys.stamped(key, general.peer_id)
        greeting = b"".join(wire.parameter_status(*each) for each in dialect.parameters.items())
        caller.transport.write(greeting + wire.message(b"K", key) + wire.READY_IDLE)
        wording_for(general).console_opened(general, caller, startup)
        task = asyncio.create_task(_attend(conversation, who))
        self._guests[task] = _Guest(role, key, conversation, startup, caller)
        task.add_done_callback(self._see_off)
        self.logins += 1

    def _see_off(self, task: asyncio.Task[str]) -> None:
        guest, general = self._guests.pop(task), self._pooler.control.settings.general
        self._past_queries += guest.conversation.queries
        reason = guest.dismissal or (reasons.STOPPING if task.cancelled() else task.result())
        wording_for(general).unpooled_left(general, guest.caller, guest.startup, reason)

    def sockets(self) -> list[SocketView]:
        port = self._pooler.control.settings.general.port
        guests = self._guests.values()
        return [_view(each, port) for each in guests if not each.caller.transport.is_closing()]

    def dismiss(self, number: int, text: str) -> bool:
        for guest in self._guests.values():
            if guest.number == number:
                guest.dismissal = text
                guest.conversation.channel.close(wire.error_response("08P01", text))
                return True
        return False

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


def _view(guest: _Guest, port: int) -> SocketView:
    conversation, now = guest.conversation, time.monotonic()
    return replace(
        caller_view(guest.number, guest.startup, guest.caller, port),
        database=PGBOUNCER,
        age_us=int((now - conversation.began_at) * 1e6),
        quiet_us=int((now - conversation.asked_at) * 1e6),
    )


async def _attend(conversation: Conversation, who: str) -> str:
    """Returns why the connection ended."""
    last_words, reason = b"", reasons.CLIENT_CLOSED
    try:
        await conversation.run()
    except ConnectionResetError:
        reason = reasons.CLIENT_VANISHED
    except wire.ProtocolError as error:
        last_words, reason = wire.error_response(error.sqlstate, error.message), error.message
    except Exception:
        reason = "internal error in the console"
        last_words = wire.error_response("XX000", reason)
        log.exception("%s: %s", who, reason)
    finally:
        conversation.channel.close(last_words)
    return reason
