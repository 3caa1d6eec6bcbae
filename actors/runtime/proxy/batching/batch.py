"""Statement batching: one backend that owes replies to several clients, in order.

A reply is held until it is whole, so a statement that we interrupt can run again unnoticed.
Anything slow, large or unusual goes back to the pool's queue, and happens under an ordinary lease.
"""

import asyncio
from collections import deque

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import Board, LeaseDeclined, LeaseEnded, Message, Outbox
from pgbaton.actors.runtime.io.reactor import Peer
from pgbaton.actors.runtime.proxy import backend_close, lease_steps
from pgbaton.actors.runtime.proxy.batching import reported_changes
from pgbaton.actors.runtime.proxy.batching.batchable import Shape
from pgbaton.actors.runtime.proxy.connections import BackendLink, ClientLink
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
_UNCONFIRMED = (
    "08007",
    "the statement committed, but its wait for a synchronous standby was cut short by "
    "statement_batch_timeout",
)
_CHANGED_STATE = "a batched statement changed the state of its session"
_NEVER_STARTED = wire.error_from_fields({b"S": b"ERROR", b"C": b"57014"}) + wire.READY_IDLE


class Rider:
    def fill(self, client: ClientLink, request: bytes, shape: Shape) -> None:
        self.client = client
        self.request = request
        self.slots: list[Slot] = []  # The replies it is owed.
        self.shape = shape
        self.runs_again = False
        self.reply_dropped = False


class Convoy(Peer):
    def __init__(self, backend: BackendLink, now_us: int) -> None:
        self.backend = backend
        self.riders: deque[Rider] = deque()  # Those still owed a reply.
        self.splitter = ReplySplitter()
        self.sent_us = self.turn_us = now_us  # The turn of the first rider.
        self.overdue: Rider | None = None  # The first rider, as the last sweep saw it.
        self.interrupted: Rider | None = None  # The first rider at the latest cancel request.
        self.interrupted_us = 0
        self.last: Rider | None = None  # Keeps its lease until a cancel request has landed.
        self.unanswered = 0  # Whole replies that have come and not been passed on.
        # Reported settings that have changed, and the shapes in whose replies they did.
        self.changed: list[bytes] = []
        self.suspects: list[Shape] = []
        self.withheld: list[tuple[Rider, bytes]] = []  # Replies, until the cause is known.

    def add(self, client: ClientLink, shape: Shape, now_us: int) -> None:
        backend, conversation = self.backend, client.conversation
        server = backend.state
        conversation.server = server
        conversation.foreign_sequences_batch = -1
        request = conversation.take_held()
        rider = Rider.__new__(Rider)
        rider.fill(client, request, shape)
        queues.push(self.riders, rider)
        client.convoy = self
        client.active_us = client.query_began_us = client.transaction_began_us = now_us
        output = requests.forward_requests(conversation, server, request)
        if conversation.stalled or conversation.held_size:
            raise AssertionError("a batched request must not wait for a reply")
        while server.owed:
            rider.slots.append(queues.pop(server.owed))
        backend.transport.write(output)
        backend.bytes_sent += len(output)
        client.traffic.bytes_sent += len(output)

    def data_received(self, data: bytes) -> None:
        if self.backend.query is not None:
            lease_steps.own_reply_received(self.backend, data)
            return
        whole = self.splitter.feed(data)
        self.unanswered += len(whole)
        if len(whole) > len(self.riders):
            raise wire.ProtocolError("ReadyForQuery from the server answers no request")
        if len(whole) == len(self.riders) and (self.splitter.size or self.splitter.carry):
            self.backend.state.in_doubt = True  # It spoke out of turn.
        for reply in whole:
            if not self.backend.closing:
                self._answer(reply)
                self.unanswered -= 1
        if self.splitter.size > _LARGE_REPLY and self.riders:
            self._reply_is_large()

    def _answer(self, reply: bytes) -> None:
        rider = queues.first(self.riders)
        client, backend = rider.client, self.backend
        conversation, server = client.conversation, backend.state
        now_us = backend.transport.reactor.now_us()
        client.shortlist.ran(rider.shape, now_us - self.turn_us, len(reply), now_us)
        self.turn_us = now_us
        backend.bytes_received += len(reply)
        client.traffic.bytes_received += len(reply)
        if self.interrupted is not None and not rider.reply_dropped:
            reply = self._after_cancel(rider, reply)
        output = b""
        if not (rider.runs_again or rider.reply_dropped):
            for slot in rider.slots:
                queues.push(server.owed, slot)
            parameters = server.parameters
            if parameters is not conversation.parameters:
                output = parameter_changes(conversation.parameters, parameters)
                conversation.parameters = parameters
            output += replies.forward_replies(conversation, server, reply)
            if conversation.reported_change:
                self._note_changes(rider, parameters)
            if server.status != 73 or server.owed:
                rider.shape.disqualify()
                raise wire.ProtocolError(_CHANGED_STATE)
        if self.changed:
            self.withheld.append((queues.pop(self.riders), output))
            self._ask_for_cause()
            return
        if output:
            client.write(output)
            client.count_ready(backend)
        queues.pop(self.riders)
        if self.riders:
            self._alight(rider)
        elif backend.cancels:
            self.last = rider
        else:
            backend.convoy = None
            self._alight(rider)

    def _note_changes(self, rider: Rider, before: Values) -> None:
        backend = self.backend
        rider.client.conversation.reported_change = False
        if names := reported_changes.changed_names(before, backend.state.parameters):
            self.changed += names
            self.suspects.append(rider.shape)
            settings = backend.baseline.under(backend.state.settings)
            if not reported_changes.may_be_reload(self.changed, settings):
                self._blame_statements()

    def _blame_statements(self) -> None:
        for shape in self.suspects:
            shape.disqualify()
        raise wire.ProtocolError(_CHANGED_STATE)

    def _ask_for_cause(self) -> None:
        backend = self.backend
        if not (self.riders or backend.cancels or backend.closing):
            text = reported_changes.reloaded_sql(self.changed)
            # Under the settings as they are: removing them first would remove the evidence.
            lease_steps.send_query(backend, text, self._cause_found)

    def _cause_found(self, query: InternalQuery) -> None:
        backend = self.backend
        if query.error is not None:
            raise wire.ProtocolError(f"could not learn why a setting changed: {query.error_text}")
        if len(query.rows) != len(self.changed):
            self._blame_statements()
        if backend.state.partial:
            backend.state.in_doubt = True  # It spoke out of turn.
        withheld, self.withheld = self.withheld, []
        backend.convoy = None
        for rider, output in withheld:
            if output:
                rider.client.write(output)
                rider.client.count_ready(backend)
            self._alight(rider)

    def _after_cancel(self, rider: Rider, reply: bytes) -> bytes:
        client = rider.client
        fate, reply = batching.after_cancel(rider.request, reply)
        if fate == "unconfirmed" and not client.cancel_due:
            client.fail(*_UNCONFIRMED)
        elif fate == "undone" and not client.cancel_due:
            self._set_aside(rider, reply)
        return reply

    def _set_aside(self, rider: Rider, failure: bytes) -> None:
        """The books follow the failure, but the client never hears of it."""
        conversation, server = rider.client.conversation, self.backend.state
        counts = conversation.queries, conversation.transactions, conversation.errors
        parameters = conversation.parameters
        server.owed.extend(rider.slots)
        replies.forward_replies(conversation, server, failure)
        conversation.queries, conversation.transactions, conversation.errors = counts
        conversation.error_codes = None
        # A change that outlasts a rollback is the server's, and is reported with the next lease.
        conversation.parameters, conversation.reported_change = parameters, False
        later = conversation.take_held()
        conversation.hold(rider.request + later)
        rider.runs_again = True

    def _alight(self, rider: Rider) -> None:
        client, reusable = rider.client, not self.backend.state.in_doubt
        client.convoy = None
        client.conversation.detach()
        client.query_began_us = client.transaction_began_us = 0
        if rider.runs_again and client.cancel_due:
            lease_steps.honour_cancel(client)
        elif rider.runs_again and not client.left:
            client.shape, client.reply_size = rider.shape, 0  # So that its run alone is timed.
            client.system.tell(LeaseDeclined(client.number, reusable))
            return
        client.waiting = client.cancel_due = False
        client.lease_ended(reusable)

    def _reply_is_large(self) -> None:
        rider = self.riders[0]
        client = rider.client
        limit = client.site.general.max_memory_usage // 4
        if rider.reply_dropped or self.splitter.size > limit:
            self.splitter.take(b"")
            rider.reply_dropped = self.backend.state.in_doubt = True
            client.fail("53200", "out of memory: a batched reply would not fit max_memory_usage")
        self.interrupt(self.backend.transport.reactor.now_us())

    def check(self, now_us: int) -> None:
        """Two sweeps must see the same statement, as its reply may be there and not yet read."""
        if not self.riders or now_us - self.sent_us < self.riders[0].client.shortlist.timeout_us:
            return
        rider = self.riders[0]
        if rider is not self.overdue:
            self.overdue = rider
        elif len(self.riders) > 1 or self.withheld or rider.client.cancel_due or rider.client.left:
            self.interrupt(now_us)
        else:
            rider.shape.ban(_BAN_US, now_us)  # It holds nobody up, so it may as well finish.

    def interrupt(self, now_us: int) -> None:
        """The request may hit a later statement instead, which then runs again just the same."""
        rider = self.riders[0]
        repeats = rider is self.interrupted and now_us < self.interrupted_us + _RECANCEL_US
        if self.backend.cancels or repeats:
            return
        self.interrupted, self.interrupted_us = rider, now_us
        rider.shape.ban(_BAN_US, now_us)
        rider.client.shortlist.interruptions += 1
        self.backend.cancels += 1
        backend_close.cancel(self.backend, self._cancel_landed)

    def _cancel_landed(self, acknowledged: bool) -> None:
        backend, last = self.backend, self.last
        backend.cancels -= 1
        if not acknowledged:
            backend.state.in_doubt = True
        if last is not None:
            self.last = backend.convoy = None
            self._alight(last)
        elif self.withheld:
            self._ask_for_cause()

    def running(self) -> list[ClientLink]:
        return [rider.client for rider, _ in self.withheld] + [each.client for each in self.riders]

    def abandon(self, text: str) -> None:
        """The backend is lost. Only a statement that is known to have had no effect runs again."""
        backend, last, riders = self.backend, self.last, list(self.riders)
        withheld, self.withheld = self.withheld, []
        self.riders.clear()
        self.last = backend.convoy = None
        unfinished = self.splitter.take(b"")
        is_in_step = riders and not (self.unanswered or riders[0].reply_dropped)
        last_words = batching.last_words(unfinished) if is_in_step else b""
        if last_words:
            # It ended in the first one's reply, so it never reached the others.
            for rider in riders[1:]:
                self._set_aside(rider, _NEVER_STARTED)
            riders[0].client.write(last_words)
            riders[0].client.leave(text)
        for rider in riders:
            if not rider.runs_again:
                backend.state.owed.extend(rider.slots)  # So that closing it cancels them.
        for rider in [each for each, _ in withheld] + riders:
            if not rider.runs_again:
                rider.client.fail("08006", text)
            self._alight(rider)
        if last is not None:
            self._alight(last)


class Usher(Actor):
    """Carries out `Board`, and watches every convoy of the process from one timer."""

    def __init__(self, clients: dict[int, ClientLink]) -> None:
        self.clients = clients
        self.backends: set[BackendLink] = set()  # Those that had a convoy since the last sweep.

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        assert type(message) is Board
        board = message
        client = self.clients[board.session]
        backend: BackendLink = client.backends[board.backend]
        conversation, shape = client.conversation, client.shape
        if client.left:
            client.waiting = False
            out.append(LeaseEnded(client.number, True))
        elif (
            shape is None  # It has sent more since.
            or backend.closing
            or backend.resets
            or (backend.convoy is not None and backend.convoy.withheld)
            or not client.shortlist.is_listed(shape, now_us)
            or not batching.runs_at_once(conversation, backend.state, conversation.held)
        ):
            out.append(LeaseDeclined(client.number, True))
        else:
            self._board(client, backend, shape, now_us)

    def _board(self, client: ClientLink, backend: BackendLink, shape: Shape, now_us: int) -> None:
        if backend.convoy is None:
            backend.convoy = Convoy(backend, now_us)
            backend.last_client = _SEVERAL_CLIENTS
            if not self.backends:
                asyncio.get_running_loop().call_later(_SWEEP_S, self._sweep)
            self.backends.add(backend)
        convoy = backend.convoy
        client.shape = None
        try:
            convoy.add(client, shape, now_us)
        except Exception as error:
            lease_steps.backend_raised(backend, error)

    def _sweep(self) -> None:
        self.backends = {backend for backend in self.backends if backend.convoy is not None}
        if self.backends:
            asyncio.get_running_loop().call_later(_SWEEP_S, self._sweep)
        for backend in self.backends:
            if backend.convoy is not None:
                backend.convoy.check(backend.transport.reactor.now_us())
