"""The client side: each client follows its script through a real session actor."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from pgbaton.actors import messages as m
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.simulation.conditions import Span
from pgbaton.actors.runtime.simulation.demand import ClientScript
from pgbaton.actors.runtime.simulation.network import Network
from pgbaton.actors.runtime.simulation.servers import SimulatedServers
from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.session.actor import Session
from pgbaton.actors.topology.planner import PoolKey

# A client that asked again at once after an error could keep virtual time from moving.
_RETRY_US = 10_000
_RUSH_US = 5_000  # Requests within one such span count as read in one round.


class SimulatedClient:
    def __init__(self, script: ClientScript) -> None:
        self.script = script
        self.session = 0  # While it is connected.
        self.pool = ""
        self.backend = 0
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
            decline = m.LeaseDeclined(session, False)
            self._later(client, network.conditions.round_trip_us, lambda _: network.send(decline))
            return
        client.backend = backend
        takes_us = self.servers.attach((client.pool, backend), session, in_batch, client.hold_us)
        self.pool_totals[client.script.pool].waits_us.append(network.now_us - client.asked_us)
        self._later(client, (takes_us, takes_us), self._release)

    def refused(self, session: int, cause: str) -> None:
        client = self.connected[session]
        self.pool_totals[client.script.pool].errors[cause] += 1
        if not client.leaving:
            self._plan_next(client, _RETRY_US)

    def cancel_query(self, session: int) -> None:
        client = self.connected[session]
        if client.backend:
            self._later(client, self.network.conditions.round_trip_us, self._release)

    def reclaim(self, session: int) -> None:
        clean_up = partial(self._end_lease, self.connected[session])
        self.network.after(self.network.conditions.round_trip_us, clean_up)

    def ended(self, session: int) -> None:
        del self.network.actors[session]
        client = self.connected.pop(session)
        client.session, client.leaving = 0, False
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
        overload_round = (
            1 + network.now_us // _RUSH_US
            if network.happens(network.conditions.overload_round)
            else 0
        )
        network.send(m.BackendWanted(client.session, client.batch_key, overload_round))
        soon = (0, 2 * client.hold_us)
        if network.happens(network.conditions.vanish):
            self._later(client, soon, self._leave)
        if network.happens(network.conditions.cancel):
            self._later(client, soon, lambda _: network.send(m.CancelRequested(client.session)))

    def _leave(self, client: SimulatedClient) -> None:
        client.leaving = True
        self.network.send(m.ClientLeft(client.session))

    def _release(self, client: SimulatedClient) -> None:
        if self.servers.works((client.pool, client.backend)):
            self._end_lease(client)
            self._plan_next(client, 0)
        else:
            self.pool_totals[client.script.pool].errors["backend_lost"] += 1
            self._leave(client)

    def _end_lease(self, client: SimulatedClient) -> None:
        key = (client.pool, client.backend)
        client.backend = 0
        self.servers.detach(key, client.session)
        unfit = self.network.happens(self.network.conditions.unfit_checkin)
        self.network.send(m.LeaseEnded(client.session, self.servers.works(key) and not unfit))
