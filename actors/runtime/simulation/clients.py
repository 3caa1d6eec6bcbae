"""The client side: each client follows its script through a real session actor and lease."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.simulation.conditions import Span
from pgbaton.actors.runtime.simulation.demand import ClientScript
from pgbaton.actors.runtime.simulation.network import Network
from pgbaton.actors.runtime.simulation.servers import SimulatedServers
from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.session import timeouts
from pgbaton.actors.session.actor import Session
from pgbaton.actors.session.lease import (
    BackendFacts,
    LeaseEvent,
    LeaseState,
    after_departure,
    next_state,
)
from pgbaton.actors.topology.planner import PoolKey

# A client that asked again at once after an error could keep virtual time from moving.
_RETRY_US = 10_000
_ROUND_US = 5_000  # Requests within one such span count as read in one round.


class SimulatedClient:
    def __init__(self, script: ClientScript) -> None:
        self.script = script
        self.session = 0  # While it is connected.
        self.pool = ""
        self.lease = LeaseState.NO_LEASE
        self.backend = 0
        self.pinned = self.dismissed = False
        self.asked_us = 0
        self.hold_us = 0
        self.batch_key = 0
        self.leaving = False
        self.step = 0  # Moves on to call off what was planned for the request in hand.


class Clients:
    def __init__(
        self,
        network: Network,
        servers: SimulatedServers,
        route: Callable[[PoolKey], str | None],
        pool_totals: defaultdict[PoolKey, PoolTotals],
    ) -> None:
        self.network = network
        self.servers = servers
        self.route = route
        self.pool_totals = pool_totals
        self.connected: dict[int, SimulatedClient] = {}
        self.unfinished = 0
        self.stop_us = FOREVER
        self.transitions: set[tuple[LeaseState, LeaseEvent]] = set()  # Those that were taken.
        self._numbers = itertools.count(1)
        self._thinking: dict[SimulatedClient, None] = {}

    def add(self, script: ClientScript) -> None:
        self.unfinished += 1
        self._plan_next(SimulatedClient(script), 0)

    def stop(self) -> None:
        """Requests already made run their course."""
        self.stop_us = self.network.now_us
        for client in list(self._thinking):
            del self._thinking[client]
            client.step += 1
            self._finish(client)

    def attached(self, session: int, backend: int, in_batch: bool) -> None:
        client, network = self.connected[session], self.network
        if in_batch and not client.leaving and network.happens(network.conditions.decline):
            network.send(m.LeaseDeclined(session, True))
            return
        if not in_batch and not client.leaving and network.happens(network.conditions.misfit):
            self._move(client, LeaseEvent.GRANTED)
            self._later(client, network.conditions.round_trip_us, self._decline)
            return
        client.backend = backend
        takes_us = self.servers.attach((client.pool, backend), session, in_batch, client.hold_us)
        self.pool_totals[client.script.pool].waits_us.append(network.now_us - client.asked_us)
        if in_batch:
            self._move(client, LeaseEvent.JOINED_BATCH)
        elif self._takes_longer():
            self._move(client, LeaseEvent.GRANTED)
            self._after_round_trip(client, LeaseEvent.PREPARED, takes_us)
            return
        else:
            self._move(client, LeaseEvent.GRANTED_READY)
        self._later(client, (takes_us, takes_us), self._transaction_ended)

    def refused(self, session: int, cause: str) -> None:
        client = self.connected[session]
        self._move(client, LeaseEvent.REFUSED)
        self.pool_totals[client.script.pool].errors[cause] += 1
        if not client.leaving:
            self._plan_next(client, _RETRY_US)

    def cancel_query(self, session: int) -> None:
        client = self.connected[session]
        if client.backend:
            self._later(client, self.network.conditions.round_trip_us, self._transaction_ended)

    def await_boundary(self, session: int) -> None:
        client = self.connected[session]
        client.dismissed = True
        if client.lease == LeaseState.NO_LEASE:
            self.network.send(m.BoundaryReached(session))

    def disconnect(self, session: int) -> None:
        client = self.connected[session]
        if not client.leaving:
            self._thinking.pop(client, None)
            self._leave(client)

    def reclaim(self, session: int) -> None:
        self._clean_up(self.connected[session])

    def ended(self, session: int) -> None:
        del self.network.actors[session]
        client = self.connected.pop(session)
        client.session, client.lease = 0, LeaseState.NO_LEASE
        client.leaving = client.pinned = client.dismissed = False
        self._plan_next(client, 0)  # It connects again if it has more to do.

    def _later(
        self, client: SimulatedClient, span: Span, action: Callable[[SimulatedClient], None]
    ) -> None:
        step = client.step

        def act() -> None:
            if client.step == step and not client.leaving:
                action(client)

        self.network.after(span, act)

    def _plan_next(self, client: SimulatedClient, least_us: int) -> None:
        client.step += 1
        now_us, script = self.network.now_us, client.script
        turn = next(script.turns, None)
        pause_us = max(turn.at_us - now_us, turn.think_us, least_us) if turn else FOREVER
        if turn is None or now_us + pause_us >= min(script.stop_us, self.stop_us):
            client.script = script._replace(stop_us=0)
            self._finish(client)
            return
        client.hold_us, client.batch_key = turn.hold_us, turn.batch_key
        self._thinking[client] = None
        self._later(client, (pause_us, pause_us), self._ask)

    def _finish(self, client: SimulatedClient) -> None:
        if client.session:
            self._leave(client)
        else:
            self.unfinished -= 1

    def _ask(self, client: SimulatedClient) -> None:
        del self._thinking[client]
        network = self.network
        if not client.session:
            if (pool := self.route(client.script.pool)) is None:
                self.pool_totals[client.script.pool].errors["no_such_pool"] += 1
                self._plan_next(client, _RETRY_US)
                return
            client.session, client.pool = next(self._numbers), pool
            self.connected[client.session] = client
            network.actors[client.session] = Session(client.session, client.pool)
        client.asked_us = network.now_us
        self._move(client, LeaseEvent.REQUESTED)
        overload_round = (
            1 + network.now_us // _ROUND_US
            if network.happens(network.conditions.overload_round)
            else 0
        )
        network.send(m.BackendWanted(client.session, client.batch_key, overload_round))
        soon = (0, 2 * client.hold_us)
        if network.happens(network.conditions.vanish):
            self._later(client, soon, self._leave)
        if network.happens(network.conditions.cancel):
            self._later(client, soon, lambda _: network.send(m.CancelRequested(client.session)))
        if network.happens(network.conditions.dismiss):
            self._later(client, soon, self._ask_to_end)

    def _ask_to_end(self, client: SimulatedClient) -> None:
        clock: timeouts.Clock = (timeouts.TRANSACTION, client.asked_us, client.hold_us // 2)
        dismissal = m.Dismiss(client.session, reasons.SHUTDOWN)
        self.network.send(
            m.ClocksRead(client.session, (clock,)) if self.network.happens(0.5) else dismissal
        )

    def _leave(self, client: SimulatedClient) -> None:
        client.leaving = True
        self.network.send(m.ClientLeft(client.session))

    # The lease.

    def _move(self, client: SimulatedClient, event: LeaseEvent) -> None:
        self.transitions.add((client.lease, event))
        client.lease = next_state(client.lease, event)

    def _takes_longer(self) -> bool:
        return self.network.happens(self.network.conditions.extra_step)

    def _after_round_trip(self, client: SimulatedClient, event: LeaseEvent, runs_us: int) -> None:
        """`event` leads back to RELAYING, where a transaction then runs."""

        def relay(_: SimulatedClient) -> None:
            self._move(client, event)
            self._later(client, (runs_us, runs_us), self._transaction_ended)

        self._later(client, self.network.conditions.round_trip_us, relay)

    def _decline(self, client: SimulatedClient) -> None:
        self._move(client, LeaseEvent.DECLINED)
        self.network.send(m.LeaseDeclined(client.session, False))

    def _transaction_ended(self, client: SimulatedClient) -> None:
        if client.lease not in (LeaseState.RELAYING, LeaseState.BATCHED):
            return  # A cancel has ended it already.
        if not self.servers.works((client.pool, client.backend)):
            self.pool_totals[client.script.pool].errors["backend_lost"] += 1
            self._leave(client)
        elif client.lease == LeaseState.BATCHED:
            self._hand_back(client)
        elif client.dismissed:
            self.network.send(m.BoundaryReached(client.session))
        elif self._takes_longer():
            self._move(client, LeaseEvent.CANCEL_PENDING)
            self._after_round_trip(client, LeaseEvent.CANCEL_LANDED, 0)
        elif client.pinned or self._takes_longer():
            self._move(client, LeaseEvent.STATE_MAY_HAVE_CHANGED)
            self._later(client, self.network.conditions.round_trip_us, self._state_read)
        else:
            self._hand_back(client)

    def _state_read(self, client: SimulatedClient) -> None:
        was_pinned, client.pinned = client.pinned, self._takes_longer()
        if client.pinned != was_pinned:
            exceeds = "too many pins" if client.pinned and self._takes_longer() else ""
            self.network.send(m.PinsChanged(client.session, ("LISTEN",) * client.pinned, exceeds))
        if client.pinned:
            self._move(client, LeaseEvent.PINNED)
            self._after_round_trip(client, LeaseEvent.PREPARED, client.hold_us)
        elif self._takes_longer():
            self._after_round_trip(client, LeaseEvent.STATE_UNKNOWN, client.hold_us)
        else:
            self._hand_back(client)

    def _hand_back(self, client: SimulatedClient) -> None:
        if client.lease not in (LeaseState.BATCHED, LeaseState.RESETTING) and self._takes_longer():
            self._move(client, LeaseEvent.RESET_NEEDED)
            self._later(client, self.network.conditions.round_trip_us, self._hand_back)
            return
        self._end_lease(client)
        self._plan_next(client, 0)
        if client.dismissed and not client.leaving:
            self.network.send(m.BoundaryReached(client.session))

    def _clean_up(self, client: SimulatedClient) -> None:
        """For a client who has left."""
        then: Callable[[SimulatedClient], None] = self._end_lease
        if client.lease not in (LeaseState.BATCHED, LeaseState.RESETTING):
            facts = BackendFacts(*(self._takes_longer() for _ in BackendFacts._fields))
            event = after_departure(client.lease, facts)
            if event is LeaseEvent.UNFIT:
                self._end_lease(client, is_fit=False)
                return
            if event is not None:
                self._move(client, event)
            if event is not LeaseEvent.LEFT_IDLE:
                then = self._clean_up
        self.network.after(self.network.conditions.round_trip_us, partial(then, client))

    def _end_lease(self, client: SimulatedClient, is_fit: bool = True) -> None:
        key, network = (client.pool, client.backend), self.network
        client.backend = 0
        self.servers.detach(key, client.session)
        is_fit &= not network.happens(network.conditions.unfit_checkin) and self.servers.works(key)
        self._move(client, LeaseEvent.FINISHED if is_fit else LeaseEvent.UNFIT)
        network.send(m.LeaseEnded(client.session, is_fit))
