"""A connection to PostgreSQL, and what is done to it whoever holds it: query, cancel, close."""

import asyncio
import itertools
import logging
from collections.abc import Callable
from typing import Protocol

from pgbaton.actors import reasons
from pgbaton.actors.messages import BackendBroke, BackendClosed
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.reactor import ChannelHandler, Reactor
from pgbaton.actors.runtime.postgres.connector import OpenedBackend, send_cancel
from pgbaton.actors.runtime.proxy.dialect import Dialect, PoolInfo
from pgbaton.actors.topology.resolved import PoolSettings
from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.session.values import shared

log = logging.getLogger("pgbaton.server")

INTERNAL_ERROR = "internal error in the connection pooler"
_CLOSE_POLL_S = 0.5
# A server that has not hung up after this many polls is unreachable, not busy.
_CLOSE_POLLS = 60
_serials = itertools.count(1)


class BackendPool(PoolInfo, Protocol):
    """What a backend needs of its pool."""

    @property
    def address(self) -> str: ...
    @property
    def system(self) -> ActorSystem: ...
    @property
    def reactor(self) -> Reactor: ...
    @property
    def dialect(self) -> Dialect: ...
    @property
    def settings(self) -> PoolSettings: ...
    def backend_closed(self, backend: "BackendConnection") -> None: ...


class BackendHolder(ChannelHandler):
    """Whoever a backend is lent to: one client, or a batch."""

    def replies_received(self, backend: "BackendConnection", data: bytes) -> None:
        """Any output that does not answer a query of ours."""

    def backend_lost(self, backend: "BackendConnection", reason: str) -> None:
        """It is closing, and the lease must end."""

    def request_failed(self, error: wire.BadRequest) -> bool:
        """Returns whether one client is to blame, and has been told."""
        return False

    def notified(self, notifications: bytes) -> None:
        """They came with the reply to a query of ours."""

    def regulate_reading(self) -> None:
        """The backend has fallen behind, or caught up."""

    def is_mid_message(self) -> bool:
        return False


class BackendConnection(ChannelHandler):
    def __init__(self, pool: BackendPool, number: int, opened: OpenedBackend) -> None:
        self.pool = pool
        self.number = number
        self.serial = next(_serials)  # Unlike `number`, unique among all pools.
        self.key = opened.key
        self.process_id = int.from_bytes(opened.key[:4])
        self.tls = opened.tls
        self.encryption = opened.encryption
        self.transactions = self.queries = self.bytes_sent = self.bytes_received = 0
        self.address = opened.address
        self.transport = pool.reactor.adopt(opened.transport, self)
        self.state = ServerState(shared(opened.parameters), pool.settings.statement_cache_size)
        self.baseline = opened.baseline
        self.resets = pool.settings.resets_every_lease
        self.holder: BackendHolder | None = None
        self.last_client = 0
        self.has_foreign_sequences = False  # currval may be another client's.
        self.query: InternalQuery | None = None
        self.on_reply: Callable[[InternalQuery], None] | None = None
        # Is given the step that tells the pool, once the server's end is closed.
        self.on_closed: Callable[[Callable[[], None]], None] | None = None
        self.cancels = 0  # Cancel requests that the server has not yet acknowledged.
        self.deadline: asyncio.TimerHandle | None = None
        self.reading = False
        self.write_blocked = False
        self.closing = False
        self.closed = False
        self.set_reading(True)

    # The transport's calls.

    def data_received(self, data: bytes) -> None:
        holder = self.holder  # Compiled, only a local keeps it alive as it lets go.
        try:
            if self.query is None and holder is not None:
                holder.replies_received(self, data)
            elif not self.closing:
                self._own_reply_received(data)
        except Exception as error:
            self.raised(error)

    def connection_lost(self, error: Exception | None) -> None:
        self.closed = True
        self.broke(reasons.SERVER_CLOSED)
        self.pool.backend_closed(self)
        if self.on_closed is None:
            self._tell_closed()
        else:
            self.on_closed(self._tell_closed)

    def _tell_closed(self) -> None:
        self.pool.system.tell(BackendClosed(self.pool.address, self.number))

    def pause_writing(self) -> None:
        self.write_blocked = True
        if self.holder is not None:
            self.holder.regulate_reading()

    def resume_writing(self) -> None:
        self.write_blocked = False
        if self.holder is not None:
            self.holder.regulate_reading()

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    # Queries of our own.

    def send_queries(self, texts: list[bytes], then: Callable[[InternalQuery], None]) -> None:
        self.query = InternalQuery(self.state, len(texts))
        self.on_reply = then
        self.state.unnamed = None
        self.set_deadline(self.pool.connect_timeout_s, self._too_slow)
        self.set_reading(True)
        self.transport.write(b"".join(map(wire.query, texts)))

    def _own_reply_received(self, data: bytes) -> None:
        query, then = self.query, self.on_reply
        if query is None or then is None:
            self.spoke_out_of_turn()
        elif query.feed(data):
            self.query = self.on_reply = None
            self.clear_deadline()
            self.state.partial = query.reader.take_rest()
            if self.holder is not None and query.notifications:
                self.holder.notified(query.notifications)
            then(query)

    def _too_slow(self) -> None:
        self.broke("the server did not answer within connect_timeout")

    def set_deadline(self, delay_s: float, then: Callable[[], None]) -> None:
        self.clear_deadline()
        self.deadline = asyncio.get_running_loop().call_later(delay_s, then)

    def clear_deadline(self) -> None:
        if self.deadline is not None:
            self.deadline.cancel()
            self.deadline = None

    # Stopping work on the server.

    def cancel(self, then: Callable[[], None]) -> None:
        """Calls back once the request has landed, or is given up for lost."""
        self.cancels += 1
        spawn(self._cancel(then))

    async def _cancel(self, then: Callable[[], None]) -> None:
        timeout_s = self.pool.connect_timeout_s
        acknowledged = await send_cancel(self.address, self.key, timeout_s, self.encryption)
        self.cancels -= 1
        if not acknowledged:
            self.state.in_doubt = True  # It may yet arrive, during someone else's query.
        then()

    def close(self, reason: str) -> None:
        """It keeps its place in the pool until the server closes its end."""
        if self.closing:
            return
        self.closing = True
        self.pool.dialect.backend_closing(self, reason)
        if self.transport.is_closing():
            return
        if self.holder is None or not self.holder.is_mid_message():
            self.transport.write(wire.TERMINATE)
        self.transport.write_eof()
        self.set_reading(True)
        self._await_exit(_CLOSE_POLLS)

    def _await_exit(self, polls_left: int) -> None:
        if self.closed:
            return
        if polls_left == 0:
            self.transport.abort()
            return
        if self.state.owed or self.query is not None:
            self.cancel(lambda: None)  # A running query does not notice that its socket has closed.
        asyncio.get_running_loop().call_later(_CLOSE_POLL_S, self._await_exit, polls_left - 1)

    # Failures.

    def give_up(self, reason: str) -> None:
        """Closes a backend that cannot go on, and ends its lease."""
        holder = self.holder
        self.clear_deadline()
        self.state.in_doubt = True
        self.close(reason)
        if holder is not None:
            holder.backend_lost(self, reason)

    def broke(self, reason: str) -> None:
        """Like `give_up`, for a fault of the server's, which its pool must hear of."""
        if not self.closing:
            self.close(reason)  # Ahead of the pool, which does not know the reason.
            self.pool.system.tell(BackendBroke(self.pool.address, self.number))
        self.give_up(reason)

    def spoke_out_of_turn(self) -> None:
        self.broke("the server sent a message that answers nothing")

    def raised(self, error: Exception) -> None:
        holder = self.holder
        if (
            isinstance(error, wire.BadRequest)
            and holder is not None
            and holder.request_failed(error)
        ):
            return
        if isinstance(error, wire.ProtocolError):
            self.give_up(error.message)
        else:
            log.error("[%s] internal error", self.pool.label, exc_info=error)
            self.give_up(INTERNAL_ERROR)
