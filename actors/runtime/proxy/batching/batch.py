"""Statement batching: one backend that owes replies to several clients, in order.

A reply is held until it is whole, so a statement that we interrupt can run again unnoticed.
Anything slow, large or unusual goes back to the pool's queue, and happens under an ordinary lease.
"""

import asyncio
from collections import deque

from pgbaton.actors.messages import LeaseDeclined, LeaseEnded, Outbox
from pgbaton.actors.runtime.proxy.batchable import Fingerprint
from pgbaton.actors.runtime.proxy.batching import reported_changes
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.own_queries import send_query
from pgbaton.actors.runtime.proxy.server import BackendConnection, BackendHolder
from pgbaton.actors.session.lease import LeaseEvent
from pgbaton.protocol import queues, wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay import batching, replies, requests
from pgbaton.protocol.relay.batching import ReplySplitter
from pgbaton.protocol.relay.slots import Slot
from pgbaton.protocol.session.values import Values, parameter_changes

_SWEEP_S = 0.01
_RECANCEL_US = 200_000
_BAN_US = 1_000_000
_LARGE_REPLY = 256 * 1024
_SEVERAL_CLIENTS = -1
_JOINED = int(LeaseEvent.JOINED_BATCH)
_UNCONFIRMED = (
    "08007",
    "the statement committed, but its wait for a synchronous standby was cut short by "
    "statement_batch_timeout",
)
_CHANGED_STATE = "a batched statement changed the state of its session"
_NEVER_STARTED = wire.error_from_fields({b"S": b"ERROR", b"C": b"57014"}) + wire.READY_IDLE


class BatchEntry:
    def fill(self, client: ClientConnection, request: bytes, fingerprint: Fingerprint) -> None:
        self.client = client
        self.request = request
        self.slots: list[Slot] = []  # The replies it is owed.
        self.fingerprint = fingerprint
        self.runs_again = False
        self.reply_dropped = False


class Batch(BackendHolder):
    def __init__(self, backend: BackendConnection, now_us: int) -> None:
        self.backend = backend
        self.entries: deque[BatchEntry] = deque()  # Those still owed a reply.
        self.splitter = ReplySplitter()
        self.sent_us = self.turn_us = now_us  # The turn of the first entry.
        self.overdue: BatchEntry | None = None  # The first entry, as the last sweep saw it.
        self.interrupted: BatchEntry | None = None  # The first entry at the latest cancel request.
        self.interrupted_us = 0
        self.last: BatchEntry | None = None  # Keeps its lease until a cancel request has landed.
        self.unanswered = 0  # Whole replies that have come and not been passed on.
        # Reported settings that have changed, and the fingerprints in whose replies they did.
        self.changed: list[bytes] = []
        self.suspects: list[Fingerprint] = []
        self.withheld: list[tuple[BatchEntry, bytes]] = []  # Replies, until the cause is known.

    def add(self, client: ClientConnection, fingerprint: Fingerprint, now_us: int) -> None:
        backend, conversation = self.backend, client.conversation
        server = backend.state
        conversation.server = server
        conversation.foreign_sequences_pipeline = -1
        request = conversation.take_held()
        entry = BatchEntry.__new__(BatchEntry)
        entry.fill(client, request, fingerprint)
        queues.push(self.entries, entry)
        client.batch_backend = backend
        client.move(_JOINED)
        client.active_us = client.query_began_us = client.transaction_began_us = now_us
        output = requests.forward_requests(conversation, server, request)
        if conversation.stalled or conversation.held_size:
            raise AssertionError("a batched request must not wait for a reply")
        while server.owed:
            entry.slots.append(queues.pop(server.owed))
        backend.transport.write(output)
        backend.bytes_sent += len(output)
        client.traffic.bytes_sent += len(output)

    def replies_received(self, backend: BackendConnection, data: bytes) -> None:
        whole = self.splitter.feed(data)
        self.unanswered += len(whole)
        if len(whole) > len(self.entries):
            raise wire.ProtocolError("ReadyForQuery from the server answers no request")
        if len(whole) == len(self.entries) and (self.splitter.size or self.splitter.carry):
            self.backend.state.in_doubt = True  # It spoke out of turn.
        for reply in whole:
            if not self.backend.closing:
                self._answer(reply)
                self.unanswered -= 1
        if self.splitter.size > _LARGE_REPLY and self.entries:
            self._reply_is_large()

    def _answer(self, reply: bytes) -> None:
        entry = queues.first(self.entries)
        client, backend = entry.client, self.backend
        conversation, server = client.conversation, backend.state
        now_us = backend.transport.reactor.now_us()
        client.batchable.ran(entry.fingerprint, now_us - self.turn_us, len(reply), now_us)
        self.turn_us = now_us
        backend.bytes_received += len(reply)
        client.traffic.bytes_received += len(reply)
        if self.interrupted is not None and not entry.reply_dropped:
            reply = self._after_cancel(entry, reply)
        output = b""
        if not (entry.runs_again or entry.reply_dropped):
            for slot in entry.slots:
                queues.push(server.owed, slot)
            parameters = server.parameters
            if parameters is not conversation.parameters:
                output = parameter_changes(conversation.parameters, parameters)
                conversation.parameters = parameters
            output += replies.forward_replies(conversation, server, reply)
            if conversation.reported_change:
                self._note_changes(entry, parameters)
            if server.status != 73 or server.owed:
                entry.fingerprint.disqualify()
                raise wire.ProtocolError(_CHANGED_STATE)
        if self.changed:
            self.withheld.append((queues.pop(self.entries), output))
            self._ask_for_cause()
            return
        if output:
            client.write(output)
            client.count_ready(backend)
        queues.pop(self.entries)
        if self.entries:
            self._leave_batch(entry)
        elif backend.cancels:
            self.last = entry
        else:
            backend.holder = None
            self._leave_batch(entry)

    def _note_changes(self, entry: BatchEntry, before: Values) -> None:
        backend = self.backend
        entry.client.conversation.reported_change = False
        if names := reported_changes.changed_names(before, backend.state.parameters):
            self.changed += names
            self.suspects.append(entry.fingerprint)
            settings = backend.baseline.under(backend.state.settings)
            if not reported_changes.may_be_reload(self.changed, settings):
                self._blame_statements()

    def _blame_statements(self) -> None:
        for fingerprint in self.suspects:
            fingerprint.disqualify()
        raise wire.ProtocolError(_CHANGED_STATE)

    def _ask_for_cause(self) -> None:
        backend = self.backend
        if not (self.entries or backend.cancels or backend.closing):
            text = reported_changes.reloaded_sql(self.changed)
            # Under the settings as they are: removing them first would remove the evidence.
            send_query(backend, text, self._cause_found)

    def _cause_found(self, query: InternalQuery) -> None:
        backend = self.backend
        if query.error is not None:
            raise wire.ProtocolError(f"could not learn why a setting changed: {query.error_text}")
        if len(query.rows) != len(self.changed):
            self._blame_statements()
        if backend.state.partial:
            backend.state.in_doubt = True  # It spoke out of turn.
        withheld, self.withheld = self.withheld, []
        backend.holder = None
        for entry, output in withheld:
            if output:
                entry.client.write(output)
                entry.client.count_ready(backend)
            self._leave_batch(entry)

    def _after_cancel(self, entry: BatchEntry, reply: bytes) -> bytes:
        client = entry.client
        fate, reply = batching.after_cancel(entry.request, reply)
        if fate == "unconfirmed" and not client.cancel_due:
            client.fail(*_UNCONFIRMED)
        elif fate == "undone" and not client.cancel_due:
            self._set_aside(entry, reply)
        return reply

    def _set_aside(self, entry: BatchEntry, failure: bytes) -> None:
        """Our records follow the failure, but the client never hears of it."""
        conversation, server = entry.client.conversation, self.backend.state
        counts = conversation.queries, conversation.transactions, conversation.errors
        parameters = conversation.parameters
        server.owed.extend(entry.slots)
        replies.forward_replies(conversation, server, failure)
        conversation.queries, conversation.transactions, conversation.errors = counts
        conversation.error_codes = None
        # A change that outlasts a rollback is the server's, and is reported with the next lease.
        conversation.parameters, conversation.reported_change = parameters, False
        later = conversation.take_held()
        conversation.hold(entry.request + later)
        entry.runs_again = True

    def _leave_batch(self, entry: BatchEntry) -> None:
        client, reusable = entry.client, not self.backend.state.in_doubt
        client.batch_backend = None
        client.conversation.detach()
        client.query_began_us = client.transaction_began_us = 0
        if entry.runs_again and client.cancel_due:
            client.honour_cancel()
        elif entry.runs_again and not client.left:
            # So that its run alone is timed.
            client.fingerprint, client.reply_size = entry.fingerprint, 0
            client.move(LeaseEvent.DECLINED)
            client.system.tell(LeaseDeclined(client.number, reusable))
            return
        client.lease_ended(reusable)

    def _reply_is_large(self) -> None:
        entry = self.entries[0]
        client = entry.client
        limit = client.pool.general.max_memory_usage // 4
        if entry.reply_dropped or self.splitter.size > limit:
            self.splitter.take(b"")
            entry.reply_dropped = self.backend.state.in_doubt = True
            client.fail("53200", "out of memory: a batched reply would not fit max_memory_usage")
        self.interrupt(self.backend.transport.reactor.now_us())

    def check(self, now_us: int) -> None:
        """Two sweeps must see the same statement, as its reply may be there and not yet read."""
        if not self.entries or now_us - self.sent_us < self.entries[0].client.batchable.timeout_us:
            return
        entry = self.entries[0]
        if entry is not self.overdue:
            self.overdue = entry
        elif len(self.entries) > 1 or self.withheld or entry.client.cancel_due or entry.client.left:
            self.interrupt(now_us)
        else:
            entry.fingerprint.ban(_BAN_US, now_us)  # It holds nobody up, so it may as well finish.

    def interrupt(self, now_us: int) -> None:
        """The request may hit a later statement instead, which then runs again just the same."""
        entry = self.entries[0]
        repeats = entry is self.interrupted and now_us < self.interrupted_us + _RECANCEL_US
        if self.backend.cancels or repeats:
            return
        self.interrupted, self.interrupted_us = entry, now_us
        entry.fingerprint.ban(_BAN_US, now_us)
        entry.client.batchable.interruptions += 1
        self.backend.cancel(self._cancel_landed)

    def _cancel_landed(self) -> None:
        backend, last = self.backend, self.last
        if last is not None:
            self.last = backend.holder = None
            self._leave_batch(last)
        elif self.withheld:
            self._ask_for_cause()

    def running(self) -> list[ClientConnection]:
        return [entry.client for entry, _ in self.withheld] + [each.client for each in self.entries]

    def backend_lost(self, backend: BackendConnection, reason: str) -> None:
        """Only a statement that is known to have had no effect runs again."""
        last, entries = self.last, list(self.entries)
        withheld, self.withheld = self.withheld, []
        self.entries.clear()
        self.last = backend.holder = None
        unfinished = self.splitter.take(b"")
        is_in_step = entries and not (self.unanswered or entries[0].reply_dropped)
        last_words = batching.last_words(unfinished) if is_in_step else b""
        if last_words:
            # It ended in the first one's reply, so it never reached the others.
            for entry in entries[1:]:
                self._set_aside(entry, _NEVER_STARTED)
            entries[0].client.write(last_words)
            entries[0].client.leave(reason)
        for entry in entries:
            if not entry.runs_again:
                backend.state.owed.extend(entry.slots)  # So that closing it cancels them.
        for entry in [each for each, _ in withheld] + entries:
            if not entry.runs_again:
                entry.client.fail("08006", reason)
            self._leave_batch(entry)
        if last is not None:
            self._leave_batch(last)


def clients_of(backend: BackendConnection) -> list[ClientConnection]:
    """Those that it is lent to."""
    holder = backend.holder
    if isinstance(holder, Batch):
        return holder.running()
    return [holder] if isinstance(holder, ClientConnection) else []


class Batches:
    """Carries out `JoinBatch`, and watches every batch of the process from one timer."""

    def __init__(self) -> None:
        self.backends: set[BackendConnection] = set()  # With a batch since the last sweep.

    def join(
        self, client: ClientConnection, backend: BackendConnection, now_us: int, out: Outbox
    ) -> None:
        conversation, fingerprint, holder = client.conversation, client.fingerprint, backend.holder
        batch = holder if isinstance(holder, Batch) else None
        if client.left:
            client.move(LeaseEvent.REFUSED)
            out.append(LeaseEnded(client.number, True))
        elif (
            fingerprint is None  # It has sent more since.
            or backend.closing
            or backend.resets
            or (batch is not None and batch.withheld)
            or not client.batchable.is_listed(fingerprint, now_us)
            or not batching.runs_at_once(conversation, backend.state, conversation.held)
        ):
            out.append(LeaseDeclined(client.number, True))
        else:
            if batch is None:
                batch = self._begin(backend, now_us)
            client.fingerprint = None
            try:
                batch.add(client, fingerprint, now_us)
            except Exception as error:
                backend.raised(error)

    def _begin(self, backend: BackendConnection, now_us: int) -> Batch:
        batch = Batch(backend, now_us)
        backend.holder, backend.last_client = batch, _SEVERAL_CLIENTS
        if not self.backends:
            asyncio.get_running_loop().call_later(_SWEEP_S, self._sweep)
        self.backends.add(backend)
        return batch

    def _sweep(self) -> None:
        self.backends = {each for each in self.backends if isinstance(each.holder, Batch)}
        if self.backends:
            asyncio.get_running_loop().call_later(_SWEEP_S, self._sweep)
        for backend in self.backends:
            if isinstance(batch := backend.holder, Batch):
                batch.check(backend.transport.reactor.now_us())
