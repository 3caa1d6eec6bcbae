"""Lets operators in to the console, and keeps track of their connections."""

import asyncio
import hmac
import logging
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from pgbaton.actors import reasons
from pgbaton.actors.runtime.auth.identity import CheckedBy
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.runtime.base.views import SocketView
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.runtime.stats.sockets import login_view
from pgbaton.actors.topology.settings import General
from pgbaton.admin.console.access import ConsoleRules, Privilege
from pgbaton.admin.console.connection import ConsoleConnection
from pgbaton.admin.console.conversation import ConsoleConversation
from pgbaton.admin.console.grammar import ConsoleGrammar, Pooler
from pgbaton.admin.console.logins import Logins
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest, Startup

log = logging.getLogger("pgbaton.console")

Grammars = Mapping[str, Callable[[General], ConsoleGrammar]]  # By database.
# For each privilege, so that monitoring cannot lock the admin out.
MAX_CONNECTIONS = 32
_CLOSE_WAIT_S = 1.0


@dataclass
class _ConsoleClient:
    privilege: Privilege
    key: bytes
    conversation: ConsoleConversation
    startup: Startup
    login: LoginContext
    dismissal: str = ""

    @property
    def number(self) -> int:
        return int.from_bytes(self.key[:4])


class AdminConsole:
    """Implements `login_service.Console`."""

    def __init__(
        self,
        pooler: Pooler,
        grammars: Grammars,
        rules: ConsoleRules,
        dialect: Dialect,
        shown_as: str,
    ) -> None:
        """`shown_as` is the database that reports give for its clients."""
        self._grammars, self._dialect, self._shown_as = grammars, dialect, shown_as
        self.logins = 0
        self._past_queries = 0
        self._pooler = pooler
        self._clients: dict[asyncio.Task[str], _ConsoleClient] = {}
        self._logins = Logins(lambda: pooler.control.settings, rules)

    @property
    def clients(self) -> int:
        return len(self._clients)

    @property
    def queries(self) -> int:
        return self._past_queries + sum(
            each.conversation.queries for each in self._clients.values()
        )

    def serves(self, database: str) -> bool:
        return database in self._grammars and database not in self._pooler.control.settings.pools

    def to_prove(self, startup: Startup, login: LoginContext) -> Startup | None:
        return self._logins.to_prove(startup, login)

    def account_for(
        self, startup: Startup, login: LoginContext, checked_by: CheckedBy
    ) -> Credentials | None:
        return self._logins.account_for(startup, login, checked_by)

    def admit(self, startup: Startup, login: LoginContext, rest: bytes) -> None:
        privilege, current_privilege = self._logins.admit(startup, login)
        if startup.replication:
            raise wire.ProtocolError("the console takes no replication connections", "0A000")
        if (
            sum(client.privilege == privilege for client in self._clients.values())
            >= MAX_CONNECTIONS
        ):
            text = f"too many console connections for this login (the limit is {MAX_CONNECTIONS})"
            raise wire.ProtocolError(text, "53300")
        who = f"[{startup.user}@{startup.database}] {login.address}"
        general, channel = (
            self._pooler.control.settings.general,
            ConsoleConnection(login.transport, rest),
        )
        grammar = self._grammars[startup.database](general)
        conversation = ConsoleConversation(channel, grammar, self._pooler, who, current_privilege)
        # Between real process ids and those of pooled clients.
        key = wire.int32(1 << 29 | secrets.randbits(29)) + secrets.token_bytes(4)
        key = peer_keys.stamped(key, general.peer_id)
        greeting = b"".join(wire.parameter_status(*each) for each in grammar.parameters.items())
        login.transport.write(greeting + wire.message(b"K", key) + wire.READY_IDLE)
        self._dialect.console_opened(general, login, startup)
        task = asyncio.create_task(_serve(conversation, who))
        self._clients[task] = _ConsoleClient(privilege, key, conversation, startup, login)
        task.add_done_callback(self._forget)
        self.logins += 1

    def _forget(self, task: asyncio.Task[str]) -> None:
        client, general = self._clients.pop(task), self._pooler.control.settings.general
        self._past_queries += client.conversation.queries
        reason = client.dismissal or (reasons.STOPPING if task.cancelled() else task.result())
        self._dialect.unpooled_left(general, client.login, client.startup, reason)

    def sockets(self) -> list[SocketView]:
        port = self._pooler.control.settings.general.port
        clients = self._clients.values()
        return [
            _view(each, port, self._shown_as)
            for each in clients
            if not each.login.transport.is_closing()
        ]

    def dismiss(self, number: int, text: str) -> bool:
        for client in self._clients.values():
            if client.number == number:
                client.dismissal = text
                client.conversation.channel.close(wire.error_response("08P01", text))
                return True
        return False

    def cancel(self, request: CancelRequest) -> bool:
        key = wire.int32(request.process_id) + request.secret
        for client in self._clients.values():
            if hmac.compare_digest(client.key, key):
                client.conversation.cancel()
                return True
        return False

    async def close(self) -> None:
        """Gives commands that have arrived, SHUTDOWN among them, a moment to be answered."""
        stopping = wire.ProtocolError("the pooler is shutting down", "57P01")
        for client in self._clients.values():
            client.conversation.channel.end_input(stopping)
        if self._clients:
            _, late = await asyncio.wait(self._clients, timeout=_CLOSE_WAIT_S)
            for task in late:
                task.cancel()


def _view(client: _ConsoleClient, port: int, database: str) -> SocketView:
    conversation, now = client.conversation, time.monotonic()
    return replace(
        login_view(client.number, client.startup, client.login, port),
        database=database,
        age_us=int((now - conversation.began_at) * 1e6),
        quiet_us=int((now - conversation.asked_at) * 1e6),
    )


async def _serve(conversation: ConsoleConversation, who: str) -> str:
    """Returns why the connection ended."""
    final_error, reason = b"", reasons.CLIENT_CLOSED
    try:
        await conversation.run()
    except ConnectionResetError:
        reason = reasons.CLIENT_VANISHED
    except wire.ProtocolError as error:
        final_error, reason = wire.error_response(error.sqlstate, error.message), error.message
    except Exception:
        reason = "internal error in the console"
        final_error = wire.error_response("XX000", reason)
        log.exception("%s: %s", who, reason)
    finally:
        conversation.channel.close(final_error)
    return reason
