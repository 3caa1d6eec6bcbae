"""A client's connection, and the per-query path between it and its backend.

Whatever needs a round trip of its own is left to `LeaseWork`.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import Protocol

from pgbaton.actors import reasons
from pgbaton.actors.messages import (
    BackendWanted,
    BoundaryReached,
    ClientLeft,
    Dismiss,
    LeaseDeclined,
    LeaseEnded,
)
from pgbaton.actors.runtime.proxy.batchable import Fingerprint
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.refusals import CANCELLED
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.runtime.proxy.server import INTERNAL_ERROR, BackendConnection, BackendHolder
from pgbaton.actors.session import lease as machine
from pgbaton.actors.session.lease import LeaseEvent, LeaseState
from pgbaton.protocol import wire
from pgbaton.protocol.causes import Cause
from pgbaton.protocol.relay import detached, replies, requests
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.relay.screening import objection
from pgbaton.protocol.session.baseline import Baseline
from pgbaton.protocol.session.values import NO_VALUES, Values, parameter_changes

log = logging.getLogger("pgbaton.server")

# Input held for a client that cannot be served yet, above which we stop reading it.
HELD_INPUT_LIMIT = 256 * 1024
_FLUSH_LIMIT_S = 15.0
# Errors of other classes are the server's, and may quote a client's data, so no trace has them.
_OWN_ERROR_CLASSES = ("08", "53", "54", "57", "XX")

# Compiled, these are C values.
_NEXT_STATES, _EVENT_COUNT, _FORBIDDEN = machine.NEXT_STATES, machine.EVENT_COUNT, machine.FORBIDDEN
_NO_LEASE, _RELAYING = int(LeaseState.NO_LEASE), int(LeaseState.RELAYING)
_REQUESTED, _GRANTED_READY = int(LeaseEvent.REQUESTED), int(LeaseEvent.GRANTED_READY)
_FINISHED, _UNFIT = int(LeaseEvent.FINISHED), int(LeaseEvent.UNFIT)


class PoolLogins(Protocol):
    """The logins that wait for a pool's server to say what they should be told."""

    @property
    def defaults(self) -> Values: ...
    @property
    def preloaded(self) -> set[bytes]: ...
    def check_login(self, client: "ClientConnection", backend: BackendConnection) -> None: ...
    def answered(
        self, client: "ClientConnection", parameters: Values, baseline: Baseline
    ) -> None: ...
    def failed(self, client: "ClientConnection", sqlstate: str, text: str) -> None: ...
    def lost_backend(self, client: "ClientConnection", text: str) -> None: ...
    def left(self, client: "ClientConnection") -> None: ...


class LeaseWork(Protocol):
    def logins_of(self, pool: PoolRuntime) -> PoolLogins: ...
    def state_entered(self, client: "ClientConnection", backend: BackendConnection) -> None: ...
    def came_to_rest(self, client: "ClientConnection", backend: BackendConnection) -> None: ...
    def backend_lost(
        self, client: "ClientConnection", backend: BackendConnection, reason: str
    ) -> None: ...
    def reclaim(self, client: "ClientConnection") -> None: ...
    def input_is_large(self, client: "ClientConnection") -> None: ...
    def pin_refusal(self, client: "ClientConnection") -> str | None: ...


class ClientConnection(BackendHolder):
    def __init__(
        self,
        number: int,
        key: bytes,
        route: Route,
        transport: asyncio.Transport,
        conversation: Conversation,
        work: LeaseWork,
    ) -> None:
        self.number = number
        self.key = key  # The body of its BackendKeyData.
        self.route = route
        self.work = work
        self.conversation = conversation
        self._use(route.pools[0])
        self.system = self.pool.system
        self.transport = self.pool.reactor.adopt(transport, self)
        self.shares = route.settings.mode != "session"
        self.forbids_transactions = route.settings.mode == "statement"
        self.user = self.address = self.tls = ""
        conversation.pin_refusal = self.pin_refusal

        self.lease = _NO_LEASE
        self.backend: BackendConnection | None = None
        self.batch_backend: BackendConnection | None = None  # In place of `backend`.
        self.cancel_due = False  # A cancel came before the request was forwarded.
        self.checking = False  # The next reply is to the check query.
        # Of its request, while that may be batched or is timed.
        self.fingerprint: Fingerprint | None = None
        self.reply_size = 0
        self.pins: tuple[str, ...] = ()
        self.pipeline_checked = 0  # The last pipeline after which the session's state was known.
        self.privileged_settings: tuple[bytes, ...] = ()  # Its login role may not set these.
        self.backends_refused = 0  # In a row, for its settings.

        self.logged_in = False
        self.unchecked = False  # The login check comes ahead of its first request.
        self.held_back = False  # It is about to move to another process.
        self.dismissed = False  # Its session waits for the end of its transaction.
        self.reading = False
        self.write_blocked = False
        self.hung_up = False  # No more input will come.
        self.left = False
        self.leave_reason = ""

        self.connected_us = self.active_us = self.transport.reactor.now_us()
        self.query_began_us = 0  # Both are 0 while there is none.
        self.transaction_began_us = 0
        self.queries_counted = 0
        self.transactions = 0
        self._wanted = BackendWanted(number)
        self._ended = LeaseEnded(number, True)

    def follow(self, address: str) -> None:
        """Turns to the pool of its route that its session has named."""
        if address is not self.pool_address and address != self.pool_address:
            self._use(self.route.pool_at(address))

    def _use(self, pool: PoolRuntime) -> None:
        """Keeps at hand what each query needs of it."""
        self.pool = pool
        self.pool_address = pool.address
        self.backends = pool.backends
        self.traffic = pool.traffic
        self.check = pool.check
        self.batchable = pool.batchable
        self.strict = pool.settings.session_state == "strict"
        self.conversation.close_connections = pool.close_connections

    @property
    def logins(self) -> PoolLogins:
        return self.work.logins_of(self.pool)

    # Its lease.

    def move(self, event: int) -> None:
        """For the events whose work is the caller's."""
        found = _NEXT_STATES[self.lease * _EVENT_COUNT + event]
        self.lease = machine.next_state(self.lease, event) if found == _FORBIDDEN else found

    def advance(self, event: int) -> None:
        """Moves the lease on, and has the work of its new state done."""
        assert self.backend is not None
        self.move(event)
        self.work.state_entered(self, self.backend)

    def resume(self, event: int) -> None:
        """Goes back to relaying, unless the client has left meanwhile."""
        if self.left:
            self.work.reclaim(self)
        else:
            self.advance(event)

    @property
    def relaying(self) -> bool:
        return self.lease >= _RELAYING

    @property
    def waiting(self) -> bool:
        return self.lease in (LeaseState.WAITING, LeaseState.BATCHED)

    def holds_lease(self) -> bool:
        return self.lease > LeaseState.WAITING

    def is_free(self) -> bool:
        # A client that is not reading its replies gets no more of them.
        return (
            self.lease == _NO_LEASE
            and self.logged_in
            and not (self.write_blocked or self.held_back)
        )

    def want_backend(self) -> None:
        self.move(_REQUESTED)
        self.fingerprint = None
        self.system.tell(self._wanted)

    def _want_batch(self, request: bytes) -> None:
        conversation, batchable, reactor = self.conversation, self.batchable, self.transport.reactor
        is_plain = self.shares and not (
            self.strict or self.checking or self.unchecked or conversation.dirty
        )
        self.reply_size = 0
        if reactor.writes_at_once and self.pool.view.idle and not self.pool.view.paused:
            # A lone request is on its way before its fingerprint is looked up, only to be timed.
            self.want_backend()
            if is_plain and self.lease == _RELAYING:
                self.fingerprint = batchable.find(conversation, request)
            return
        self.fingerprint = fingerprint = batchable.find(conversation, request) if is_plain else None
        self.move(_REQUESTED)
        if fingerprint is not None and batchable.is_listed(fingerprint, reactor.now_us()):
            overload_round = reactor.overload_round()
            self.system.tell(
                batchable.wanted(self.number, conversation, fingerprint, overload_round)
            )
        else:
            self.system.tell(self._wanted)

    def attach(self, backend: BackendConnection) -> None:
        conversation = self.conversation
        self.backend = backend
        backend.holder = self
        conversation.server = backend.state
        if backend.last_client != self.number and self.logged_in and not self.left:
            backend.has_foreign_sequences = self.shares and backend.last_client != 0
            backend.last_client = self.number
        conversation.foreign_sequences_pipeline = (
            conversation.pipeline if backend.has_foreign_sequences else -1
        )
        if (
            self.logged_in
            and not (self.left or self.unchecked)
            and backend.state.settings is conversation.settings
            and not (backend.has_foreign_sequences and (self.strict or self.pool.guards_sequences))
            and not requests.may_name_temp_buffers(conversation.held)
        ):
            self.move(_GRANTED_READY)
            self.relay()
        else:
            self.advance(LeaseEvent.GRANTED)

    def release(self) -> None:
        backend = self.backend
        assert backend is not None
        self.backend = backend.holder = None
        self.conversation.detach()
        backend.set_reading(True)
        self.lease_ended(not backend.state.in_doubt)

    def lease_ended(self, reusable: bool) -> None:
        self.move(_FINISHED if reusable else _UNFIT)
        self.cancel_due = False
        self.system.tell(self._ended if reusable else LeaseEnded(self.number, False))
        if self.conversation.held_size or self.hung_up or self.dismissed or not self.reading:
            self.look_at_input()

    def decline(self) -> None:
        """Gives up a backend that cannot serve it, and keeps its place in the queue."""
        assert self.backend is not None
        self.backend.holder = None
        self.backend = None
        self.conversation.detach()
        self.move(LeaseEvent.DECLINED)
        self.system.tell(LeaseDeclined(self.number, False))

    def pin_refusal(self) -> str | None:
        return self.work.pin_refusal(self)

    # Cancel requests.

    def cancel_query(self, done: Callable[[], None]) -> None:
        backend = self.backend
        if backend is not None and self.relaying and backend.state.owed:
            backend.cancel(lambda: self.cancel_landed(done))
            return
        # A batched statement that does not end soon is interrupted anyway.
        is_behind_ours = backend is not None and backend.query is not None
        if self.lease == LeaseState.BATCHED or (is_behind_ours and self.conversation.held_size):
            self.cancel_due = True
        done()

    def cancel_landed(self, done: Callable[[], None] | None = None) -> None:
        backend = self.backend
        if self.lease == LeaseState.CANCELLING and backend is not None and not backend.cancels:
            self.resume(LeaseEvent.CANCEL_LANDED)
        if done is not None:
            done()

    def honour_cancel(self) -> None:
        """Fails the request that was cancelled while it waited behind a query of ours."""
        if self.cancel_due and detached.starts_with_refusable_request(self.conversation):
            self.checking = False
            self.write(detached.refuse_request(self.conversation, *CANCELLED))
        self.cancel_due = False

    # From the client.

    def data_received(self, data: bytes) -> None:
        conversation = self.conversation
        try:
            if self.left:
                return
            if self.lease == _RELAYING:
                self.forward(data)
            elif (
                self.is_free()
                and not (conversation.held_size or conversation.request_left)
                and not conversation.skipping
                and requests.starts_with_whole_request(data)
                and not (conversation.screened and objection(conversation, data[0], len(data)))
            ):
                if data != self.check.request or not self._answer_check():
                    conversation.hold(data)
                    if self.batchable.enabled:
                        self._want_batch(data)
                    else:
                        self.want_backend()
            else:
                self.fingerprint = None
                conversation.hold(data)
                self.look_at_input()
        except wire.ProtocolError as error:
            self.fail(error.sqlstate, error.message)
        except Exception:
            log.exception("[%s #c%d] internal error", self.pool.label, self.number)
            if self.backend is not None:
                self.backend.state.in_doubt = True
            self.fail("XX000", INTERNAL_ERROR)

    def _answer_check(self) -> bool:
        reply = self.check.cached_reply()
        self.checking = reply is None
        if reply is not None:
            self.conversation.unnamed = None
            self.active_us = self.transport.reactor.now_us()
            self.write(reply)
        return reply is not None

    def look_at_input(self) -> None:
        conversation = self.conversation
        if self.left:
            return
        if self.is_free() and self.dismissed:
            self.report_boundary()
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
        if conversation.needed > HELD_INPUT_LIMIT:
            self.work.input_is_large(self)
        full = conversation.held_size > max(HELD_INPUT_LIMIT, conversation.needed)
        wanted = not full and not (self.backend is not None and self.backend.write_blocked)
        if wanted != self.reading and not self.hung_up and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def relay(self) -> None:
        conversation, backend = self.conversation, self.backend
        assert backend is not None
        if backend.state.parameters is not conversation.parameters:
            if not self.transport.closing:  # No reply: what came ahead of Terminate still runs.
                self.write(parameter_changes(conversation.parameters, backend.state.parameters))
            conversation.parameters = backend.state.parameters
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

    def is_mid_message(self) -> bool:
        return self.conversation.request_left > 0

    def request_failed(self, error: wire.BadRequest) -> bool:
        self.fail(error.sqlstate, error.message)
        return True

    # From the backend.

    def replies_received(self, backend: BackendConnection, data: bytes) -> None:
        if self.lease < _RELAYING:
            if backend.cancels:
                backend.state.partial += data  # Relayed, or held against it, once the cancel lands.
            elif not backend.closing:
                backend.spoke_out_of_turn()
            return
        conversation = self.conversation
        output = replies.forward_replies(conversation, backend.state, data)
        if output:
            self.write(output)
            if self.checking:
                self.checking = False
                self.check.learn(output)
        backend.bytes_received += len(data)
        self.traffic.bytes_received += len(data)
        if self.fingerprint is not None:
            self.time_fingerprint(self.fingerprint, len(data))
        if conversation.queries != self.queries_counted:
            self.count_ready(backend)
        if conversation.stalled or conversation.fence_due:
            self.forward(b"")
        elif not backend.state.owed or conversation.terminated:
            self.replies_passed()

    def replies_passed(self) -> None:
        conversation, backend = self.conversation, self.backend
        assert backend is not None
        if not conversation.is_at_rest():
            # After Terminate it leaves once the requests ahead of that have been answered.
            if conversation.terminated and (conversation.copying or not backend.state.owes_ready()):
                self.leave(reasons.CLIENT_CLOSED)
        elif backend.cancels or self.left or conversation.terminated or self.forbids_transactions:
            self.work.came_to_rest(self, backend)
        elif backend.state.status != 73:
            return
        elif (
            self.shares
            and not (conversation.dirty or conversation.reported_change or self.pins or self.strict)
            and not (self.dismissed or backend.resets)
        ):
            self.release()
        else:
            self.work.came_to_rest(self, backend)

    def backend_lost(self, backend: BackendConnection, reason: str) -> None:
        self.work.backend_lost(self, backend, reason)

    def notified(self, notifications: bytes) -> None:
        self.write(notifications)

    def write(self, data: bytes) -> None:
        if not self.transport.closing:
            self.transport.write(data)
        elif self.lease == _RELAYING and not self.left:
            # PostgreSQL too drops what came ahead of Terminate once a reply is undeliverable.
            asyncio.get_running_loop().call_soon(self.leave, reasons.CLIENT_CLOSED)

    def pause_writing(self) -> None:
        self.write_blocked = True
        if self.lease >= _RELAYING and self.backend is not None:
            self.backend.set_reading(False)

    def resume_writing(self) -> None:
        self.write_blocked = False
        if self.backend is not None:
            self.backend.set_reading(True)
        else:
            self.look_at_input()

    # Counting.

    def time_fingerprint(self, fingerprint: Fingerprint, received: int) -> None:
        """A statement that runs alone shows whether its like may be batched."""
        self.reply_size += received
        if self.conversation.queries != self.queries_counted:
            self.fingerprint = None
            now_us = self.transport.reactor.now_us()
            self.batchable.ran(fingerprint, now_us - self.query_began_us, self.reply_size, now_us)
            if self.conversation.reported_change:
                fingerprint.suspect(now_us)

    def count_ready(self, backend: BackendConnection) -> None:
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

    # Coming and going.

    def finish_login(self, parameters: Values) -> None:
        self.conversation.parameters = parameters
        self.logged_in = True
        statuses = parameter_changes(NO_VALUES, parameters)
        self.write(statuses + wire.message(b"K", self.key) + wire.READY_IDLE)
        self.look_at_input()

    def dismiss(self, reason: str) -> None:
        """Has its session end it between two transactions."""
        self.system.tell(Dismiss(self.number, reason))

    def await_boundary(self) -> None:
        self.dismissed = True
        if self.lease == _RELAYING:
            self.replies_passed()
        else:
            self.look_at_input()

    def report_boundary(self) -> None:
        self.system.tell(BoundaryReached(self.number))

    def fail(self, sqlstate: str, text: str, cause: Cause | None = None, reason: str = "") -> None:
        """Ends the session with a FATAL error. `reason` is for the trace, if not `text`."""
        if self.left:
            return
        reason = reason or (text if sqlstate[:2] in _OWN_ERROR_CLASSES else f"error {sqlstate}")
        backend, dialect = self.backend, self.pool.dialect
        sqlstate, text = dialect.error(sqlstate, text, cause)
        if self.pool.general.log_pooler_errors:
            dialect.client_failed(self, sqlstate, text)
        self.traffic.count_error(sqlstate)
        if backend is None or not backend.state.reply_left:
            self.write(dialect.fatal(sqlstate, text))
        self._close(text, ClientLeft(self.number, reason, True))

    def leave(self, reason: str) -> None:
        """Closes the connection without a word."""
        if not self.left:
            self._close(reason, ClientLeft(self.number, reason))

    def _close(self, logged_reason: str, departure: ClientLeft) -> None:
        self.left = True
        self.leave_reason = logged_reason
        self.count_errors()
        self.write_blocked = False
        if not self.transport.is_closing():
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(_FLUSH_LIMIT_S, self.transport.abort)
            self.transport.close()
        if not self.logged_in:
            self.logins.left(self)
        self.system.tell(departure)

    def eof_received(self) -> bool:
        self._hang_up()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        if self.write_blocked:
            self.resume_writing()
        self._hang_up()

    def _hang_up(self) -> None:
        if self.hung_up:
            return
        self.hung_up = True
        # Requests sent ahead of a Terminate run to their end, as they would directly.
        if not (self.logged_in and detached.ends_politely(self.conversation)):
            self.leave(reasons.CLIENT_VANISHED)


def client_of(backend: BackendConnection) -> ClientConnection | None:
    """The client that has `backend` to itself, if one has."""
    return backend.holder if isinstance(backend.holder, ClientConnection) else None
