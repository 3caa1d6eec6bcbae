"""The two sockets of a lease, and the path that bytes take between them.

This is the per-query path. Anything that needs a round trip of its own is in `custody`.
"""

import asyncio
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

from pgbaton.actors import reasons
from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import (
    Attach,
    BackendBroke,
    BackendWanted,
    ClientLeft,
    JoinBatch,
    LeaseEnded,
    Message,
    Outbox,
)
from pgbaton.actors.runtime.io.reactor import ChannelHandler
from pgbaton.actors.runtime.postgres.connector import OpenedBackend
from pgbaton.actors.runtime.proxy import apply_settings, backend_close, lease_steps, read_back
from pgbaton.actors.runtime.proxy.batching.batchable import Fingerprint
from pgbaton.actors.runtime.proxy.memory import MemoryBudget
from pgbaton.protocol import wire
from pgbaton.protocol.causes import Cause
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay import detached, replies, requests
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.screening import objection
from pgbaton.protocol.session.values import NO_VALUES, Values, parameter_changes, shared

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.batching.batch import Batch
    from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime

# Input held for a client that cannot be served yet, above which we stop reading it.
HELD_INPUT_LIMIT = 256 * 1024
_REQUEST_HEAD = 128
_FLUSH_LIMIT_S = 15.0
_backend_serials = itertools.count(1)


class ClientConnection(ChannelHandler):
    def __init__(
        self,
        number: int,
        key: bytes,
        pool: "PoolRuntime",
        transport: asyncio.Transport,
        conversation: Conversation,
    ) -> None:
        self.number = number
        self.key = key  # The body of its BackendKeyData.
        self.pool = pool
        self.system = pool.system
        self.backends = pool.backends
        self.transport = pool.reactor.adopt(transport, self)
        self.conversation = conversation
        self.shares = pool.mode != "session"
        self.strict = pool.session_state == "strict"
        self.pipeline_checked = 0  # The last batch after which the session's state was known.
        self.check = pool.check
        self.budget: MemoryBudget | None = None
        self.checking = False  # The next reply is to the check query.
        conversation.pin_refusal = self.pin_refusal
        self.backend: BackendConnection | None = None
        self.relaying = False  # False while attached: the backend is running a query of ours.
        self.waiting = False  # Also while it is in a batch.
        self.batch: Batch | None = None
        self.batchable = pool.batchable
        # Of its request, while that may be batched or is timed.
        self.fingerprint: Fingerprint | None = None
        self.reply_size = 0
        self.logged_in = False
        self.unchecked = False  # The login check comes ahead of its first request.
        self.held_back = False  # It is about to move to another process.
        self.pins: tuple[str, ...] = ()
        self.privileged_settings: tuple[bytes, ...] = ()  # Its login role may not set these.
        self.backends_refused = 0  # In a row, for its settings.
        self.cancel_due = False  # A cancel came before the request was forwarded.
        self.reading = False
        self.write_blocked = False
        self.hung_up = False  # No more input will come.
        self.left = False
        self.leave_reason = ""
        self.dismissal = ""  # Why it must go once its transaction has ended.
        self.user = self.address = self.tls = ""
        self.traffic = pool.traffic
        self.connected_us = self.active_us = self.transport.reactor.now_us()
        self.query_began_us = 0  # Both are 0 while there is none.
        self.transaction_began_us = 0
        self.queries_counted = 0
        self.transactions = 0
        self._wanted = BackendWanted(number)
        self._ended = LeaseEnded(number, True)

    # The transport's calls.

    def data_received(self, data: bytes) -> None:
        conversation = self.conversation
        try:
            if self.left:
                return
            if self.relaying:
                self.forward(data)
            elif (
                self.is_free()
                and not (conversation.held_size or conversation.request_left)
                and not conversation.skipping
                and requests.starts_with_whole_request(data)
                and not (conversation.screened and objection(conversation, data[0], len(data)))
            ):
                if data != self.check.request or not self.check.answer(self):
                    conversation.hold(data)
                    if self.batchable.enabled:
                        self._want_batch(data)
                    else:
                        self.want_backend()
                else:
                    self.active_us = self.transport.reactor.now_us()
            else:
                self.fingerprint = None
                conversation.hold(data)
                self.look_at_input()
        except Exception as error:
            lease_steps.client_raised(self, error)

    def eof_received(self) -> bool:
        self._hang_up()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        if self.write_blocked:
            self.resume_writing()
        self._hang_up()

    def pause_writing(self) -> None:
        self.write_blocked = True
        if self.relaying and self.backend is not None:
            self.backend.set_reading(False)

    def resume_writing(self) -> None:
        self.write_blocked = False
        if self.backend is not None:
            self.backend.set_reading(True)
        else:
            self.look_at_input()

    # Moving bytes.

    def write(self, data: bytes) -> None:
        if not self.transport.closing:
            self.transport.write(data)
        elif self.relaying and not self.left:
            # PostgreSQL too drops what came ahead of Terminate once a reply is undeliverable.
            asyncio.get_running_loop().call_soon(self.leave, reasons.CLIENT_CLOSED)

    def is_free(self) -> bool:
        # A client that is not reading its replies gets no more of them.
        return (
            self.backend is None
            and self.logged_in
            and not (self.waiting or self.write_blocked or self.held_back)
        )

    def holds_lease(self) -> bool:
        return self.backend is not None or self.batch is not None

    def want_backend(self) -> None:
        self.waiting = True
        self.fingerprint = None
        self.system.tell(self._wanted)

    def _want_batch(self, request: bytes) -> None:
        conversation, batchable = self.conversation, self.batchable
        is_plain = self.shares and not (
            self.strict or self.checking or self.unchecked or conversation.dirty
        )
        self.reply_size = 0
        if (
            self.transport.reactor.writes_at_once
            and self.pool.view.idle
            and not self.pool.view.paused
        ):
            # A lone request is on its way before its fingerprint is looked up, only to be timed.
            self.want_backend()
            if is_plain and self.relaying:
                self.fingerprint = batchable.find(conversation, request)
            return
        self.fingerprint = fingerprint = batchable.find(conversation, request) if is_plain else None
        self.waiting = True
        if fingerprint is not None and batchable.is_listed(
            fingerprint, self.transport.reactor.now_us()
        ):
            overload_round = self.transport.reactor.overload_round()
            self.system.tell(
                batchable.wanted(self.number, conversation, fingerprint, overload_round)
            )
        else:
            self.system.tell(self._wanted)

    def time_fingerprint(self, fingerprint: Fingerprint, received: int) -> None:
        """A statement that runs alone shows whether its like may be batched."""
        self.reply_size += received
        if self.conversation.queries != self.queries_counted:
            self.fingerprint = None
            now_us = self.transport.reactor.now_us()
            self.batchable.ran(fingerprint, now_us - self.query_began_us, self.reply_size, now_us)
            if self.conversation.reported_change:
                fingerprint.suspect(now_us)

    def look_at_input(self) -> None:
        conversation = self.conversation
        if self.left:
            return
        if self.is_free() and self.dismissal:
            self.fail("57P01", self.dismissal)
        elif self.is_free():
            self.active_us = self.transport.reactor.now_us()
            try:
                reply, wanted = detached.consume_unattached(conversation)
            except wire.ProtocolError as error:
                self.fail(error.sqlstate, error.message)
                return
            if reply:
                self.write(reply)
            if wanted:
                self.want_backend()
            elif conversation.terminated or self.hung_up:
                self.leave(reasons.CLIENT_CLOSED)
        self.regulate_reading()

    def regulate_reading(self) -> None:
        conversation = self.conversation
        if conversation.needed > HELD_INPUT_LIMIT and self.budget is not None:
            self.budget.note(self)
        full = conversation.held_size > max(HELD_INPUT_LIMIT, conversation.needed)
        wanted = not full and not (self.backend is not None and self.backend.write_blocked)
        if wanted != self.reading and not self.hung_up and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def attach(self, backend: "BackendConnection") -> None:
        self.waiting = False
        self.backend = backend
        backend.client = self
        self.conversation.server = backend.state
        if self.left:
            return  # The session is about to reclaim it.
        if backend.last_client != self.number and self.logged_in:
            backend.has_foreign_sequences = self.shares and backend.last_client != 0
            backend.last_client = self.number
        self.conversation.foreign_sequences_pipeline = (
            self.conversation.pipeline if backend.has_foreign_sequences else -1
        )
        if self.unchecked:
            self.pool.login_replies.check.attached(self, backend)
        elif b"temp_buffers" in self.conversation.held[:_REQUEST_HEAD].lower():
            apply_settings.try_temp_buffers(self, backend)
        elif (
            self.logged_in
            and backend.state.settings is self.conversation.settings
            and not (backend.has_foreign_sequences and (self.strict or self.pool.guards_sequences))
        ):
            self.relay()
        else:
            apply_settings.apply_settings(self, backend)

    def relay(self) -> None:
        conversation, backend = self.conversation, self.backend
        assert backend is not None
        if backend.state.parameters is not conversation.parameters:
            self.write(parameter_changes(conversation.parameters, backend.state.parameters))
            conversation.parameters = backend.state.parameters
        self.relaying = True
        if self.write_blocked:
            backend.set_reading(False)
        self.forward(b"")

    def forward(self, data: bytes) -> None:
        conversation, backend = self.conversation, self.backend
        assert backend is not None
        output = requests.forward_requests(conversation, backend.state, data)
        if output:
            backend.transport.write(output)
            backend.bytes_sent += len(output)
            self.traffic.bytes_sent += len(output)
            if not self.query_began_us:
                self.active_us = self.query_began_us = self.transport.reactor.now_us()
                self.transaction_began_us = self.transaction_began_us or self.active_us
        if conversation.held_size or not self.reading:
            self.regulate_reading()
        if not backend.state.owed or conversation.terminated:
            self.replies_passed()

    def count_ready(self, backend: "BackendConnection") -> None:
        """Counts the queries whose ReadyForQuery has just passed."""
        conversation, traffic = self.conversation, self.traffic
        self.active_us = now_us = self.transport.reactor.now_us()
        backend.queries += conversation.queries - self.queries_counted
        traffic.query_count += conversation.queries - self.queries_counted
        self.queries_counted = conversation.queries
        traffic.queries.add(now_us - (self.query_began_us or now_us), now_us)
        self.query_began_us = now_us if backend.state.owed else 0
        while conversation.transactions > self.transactions:
            self.transactions += 1
            backend.transactions += 1
            traffic.transactions.add(now_us - (self.transaction_began_us or now_us), now_us)
            self.transaction_began_us = (
                self.query_began_us if backend.state.status == 73 else now_us
            )
        if conversation.error_codes is not None:
            self.count_errors()

    def count_errors(self) -> None:
        for code in self.conversation.error_codes or ():
            self.traffic.count_error(code.decode(errors="replace"))
        self.conversation.error_codes = None

    def replies_passed(self) -> None:
        conversation, backend = self.conversation, self.backend
        assert backend is not None
        if not conversation.is_at_rest():
            if conversation.terminated and not self.left:
                lease_steps.finish_last_requests(self, backend)
        elif (
            self.shares
            and backend.state.status == 73
            and not (conversation.dirty or conversation.reported_change or self.pins or self.strict)
            and not (backend.cancels or self.left or conversation.terminated or self.dismissal)
            and not backend.resets
        ):
            self.release()
        else:
            lease_steps.settle(self, backend)

    def settle_state(self) -> None:
        assert self.backend is not None
        read_back.settle(self, self.backend)

    def pin_refusal(self) -> str | None:
        return read_back.pin_refusal(self)

    def release(self) -> None:
        backend = self.backend
        assert backend is not None
        self.backend = backend.client = None
        self.relaying = self.cancel_due = False
        self.conversation.detach()
        backend.set_reading(True)
        self.lease_ended(not backend.state.in_doubt)

    def lease_ended(self, reusable: bool) -> None:
        self.system.tell(self._ended if reusable else LeaseEnded(self.number, False))
        if self.conversation.held_size or self.hung_up or self.dismissal or not self.reading:
            self.look_at_input()

    # Coming and going.

    def finish_login(self, parameters: Values) -> None:
        self.conversation.parameters = parameters
        self.logged_in = True
        statuses = parameter_changes(NO_VALUES, parameters)
        self.write(statuses + wire.message(b"K", self.key) + wire.READY_IDLE)
        self.look_at_input()

    def fail(self, sqlstate: str, text: str, cause: Cause | None = None) -> None:
        backend, dialect = self.backend, self.pool.dialect
        if not self.left:
            sqlstate, text = dialect.error(sqlstate, text, cause)
            if self.pool.general.log_pooler_errors:
                dialect.client_failed(self, sqlstate, text)
            self.traffic.count_error(sqlstate)
            if backend is None or not backend.state.reply_left:
                self.write(dialect.fatal(sqlstate, text))
            self.leave(text)

    def leave(self, reason: str) -> None:
        if self.left:
            return
        self.left = True
        self.leave_reason = reason
        self.count_errors()
        self.write_blocked = False
        if not self.transport.is_closing():
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(_FLUSH_LIMIT_S, self.transport.abort)
            self.transport.close()
        if not self.logged_in:
            self.pool.login_replies.left(self)
        self.system.tell(ClientLeft(self.number))

    def _hang_up(self) -> None:
        if self.hung_up:
            return
        self.hung_up = True
        # Requests sent ahead of a Terminate run to their end, as they would directly.
        if not (self.logged_in and detached.ends_politely(self.conversation)):
            self.leave(reasons.CLIENT_VANISHED)


class EffectDispatcher(Actor):
    """Carries out the one effect that every transaction has, and passes the others on."""

    def __init__(
        self,
        clients: dict[int, ClientConnection],
        batch_dispatcher: Actor,
        others: Callable[[Message], None],
    ) -> None:
        self.clients = clients
        self.batch_dispatcher = batch_dispatcher
        self.others = others

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if type(message) is Attach:
            attach = message
            client = self.clients[attach.session]
            client.attach(client.backends[attach.backend])
        elif type(message) is JoinBatch:
            self.batch_dispatcher.handle(message, now_us, out)
        else:
            self.others(message)


class BackendConnection(ChannelHandler):
    def __init__(self, pool: "PoolRuntime", number: int, opened: OpenedBackend) -> None:
        self.pool = pool
        self.number = number
        self.serial = next(_backend_serials)  # Unlike `number`, unique among all pools.
        self.key = opened.key
        self.process_id = int.from_bytes(opened.key[:4])
        self.tls = opened.tls
        self.encryption = opened.encryption
        self.transactions = self.queries = self.bytes_sent = self.bytes_received = 0
        self.address = opened.address
        self.transport = pool.reactor.adopt(opened.transport, self)
        self.state = ServerState(shared(opened.parameters), pool.statement_cache_size)
        self.client: ClientConnection | None = None
        self.baseline = opened.baseline
        self.resets = pool.resets_every_lease
        self.batch: Batch | None = None  # In place of `client`.
        self.last_client = 0
        self.has_foreign_sequences = False  # currval may be another client's.
        self.query: InternalQuery | None = None
        self.on_reply: Callable[[InternalQuery], None] | None = None
        # How its client carries on if it is lost during that query.
        self.on_lost: Callable[[], None] | None = None
        self.cancels = 0  # Cancel requests that the server has not yet acknowledged.
        self.deadline: asyncio.TimerHandle | None = None
        self.reading = False
        self.write_blocked = False
        self.closing = False
        self.closed = False
        self.set_reading(True)

    def data_received(self, data: bytes) -> None:
        client = self.client
        try:
            if client is not None and client.relaying:
                conversation = client.conversation
                output = replies.forward_replies(conversation, self.state, data)
                if output:
                    client.write(output)
                    if client.checking:
                        client.check.learn(client, output)
                self.bytes_received += len(data)
                client.traffic.bytes_received += len(data)
                if client.fingerprint is not None:
                    client.time_fingerprint(client.fingerprint, len(data))
                if conversation.queries != client.queries_counted:
                    client.count_ready(self)
                if conversation.stalled or conversation.fence_due:
                    client.forward(b"")
                elif not self.state.owed or conversation.terminated:
                    client.replies_passed()
            elif self.batch is not None:
                batch = self.batch  # Compiled, only a local keeps it alive as it ends itself.
                batch.data_received(data)
            elif not self.closing:
                lease_steps.own_reply_received(self, data)
        except Exception as error:
            lease_steps.backend_raised(self, error)

    def eof_received(self) -> bool:
        return False

    def connection_lost(self, error: Exception | None) -> None:
        self.closed = True
        self.broke(reasons.SERVER_CLOSED)
        self.pool.backend_lost(self)

    def pause_writing(self) -> None:
        self.write_blocked = True
        if self.client is not None:
            self.client.regulate_reading()

    def resume_writing(self) -> None:
        self.write_blocked = False
        if self.client is not None:
            self.client.regulate_reading()

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def broke(self, text: str) -> None:
        if not self.closing:
            backend_close.close(self, text)  # Ahead of the pool, which does not know the reason.
            self.pool.system.tell(BackendBroke(self.pool.address, self.number))
        lease_steps.give_up(self, text)
