"""Reads the state of one process into views, a slice at a time so that queries go on."""

import socket
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Literal

from pgbaton.actors.caps.view import ReadOnlyCoordinator, coordinators_among
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.pool import state as phases
from pgbaton.actors.pool.view import ReadOnlyLatency
from pgbaton.actors.runtime.auth.login_service import LoginService
from pgbaton.actors.runtime.base import views
from pgbaton.actors.runtime.base.processes import resident_bytes
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.cancel.peer_group import PeerGroup
from pgbaton.actors.runtime.proxy.batching.batch import Batch, clients_of
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.runtime.stats.reports import RuntimeView
from pgbaton.actors.runtime.stats.socket_states import open_descriptors, socket_state
from pgbaton.actors.runtime.stats.sockets import (
    is_being_cancelled,
    is_due_a_probe,
    listener_view,
    sockets_of,
)
from pgbaton.actors.runtime.stats.wait_reasons import wait_reason
from pgbaton.actors.topology.revision import effective_minimum
from pgbaton.protocol.relay.statements import shared_plans

_SERVER_STATES: dict[int, Literal["idle", "active", "probing", "closing"]] = {
    phases.IDLE: "idle",
    phases.LEASED: "active",
    phases.PROBING: "probing",
}


def durations(latency: ReadOnlyLatency) -> views.Durations:
    return views.Durations(
        latency.count, latency.total_us, tuple(latency.ever()), tuple(latency.recent(now_us()))
    )


def _pool(pool: PoolRuntime) -> views.PoolView:
    view, now = pool.view, now_us()
    connections = pool.backends.values()
    active = sum(len(clients_of(connection)) for connection in connections)
    leases = [each.since_us for each in view.backends.values() if each.phase == phases.LEASED]
    return views.PoolView(
        database=pool.name,
        user=pool.user.username,
        mode=pool.settings.mode,
        size=view.limits.size,
        min_size=view.limits.min_size,
        floor=effective_minimum(pool.database, pool.user),
        paused=view.paused,
        clients_idle=max(pool.client_count - active - len(view.waiters), 0),
        clients_active=active,
        clients_waiting=len(view.waiters),
        cancels=sum(connection.cancels for connection in connections),
        servers_active=view.leased,
        servers_idle=len(view.idle),
        servers_unchecked=sum(is_due_a_probe(view, each) for each in view.idle),
        servers_cancelled=sum(map(is_being_cancelled, connections)),
        servers_probing=view.probing,
        servers_login=sum(each.phase == phases.CONNECTING for each in view.opening),
        servers_closing=view.closing,
        servers_on_reserve=sum(bool(each.reserve_of) for each in view.backends.values()),
        oldest_wait_us=now - view.waiters[0].since_us if view.waiters else 0,
        oldest_active_us=now - min(leases, default=now),
        creates=view.creates,
        gate_waits=view.gate_waits,
        anticipation_served=view.anticipation_served,
        anticipation_timeouts=view.anticipation_timeouts,
        create_fallbacks=view.create_fallbacks,
        replenish_deferred=view.replenish_deferred,
        totals=pool.totals(),
        last_period=pool.last_period,
        period_us=pool.period_us,
        age_us=now - pool.created_us,
        errors=dict(pool.traffic.errors),
        queries=durations(pool.traffic.queries),
        transactions=durations(pool.traffic.transactions),
        waits=durations(view.waits),
        pinned=len(pool.pinned),
        pins=dict(Counter(reason for each in pool.pinned.values() for reason in each)),
        pins_refused=pool.pins_refused,
        checks_answered=pool.check.answered,
        checks_forwarded=pool.check.forwarded,
        batching=pool.batchable.mode if pool.batchable.enabled else "",
        batches=view.batches,
        batched=view.batched,
        batch_requeues=view.requeued,
        batch_interruptions=pool.batchable.interruptions,
        fingerprints_listed=pool.batchable.count_listed(now),
        cached_statements=sum(len(connection.state.cache.aliases) for connection in connections),
        cached_statement_bytes=sum(connection.state.cache.size_bytes for connection in connections),
    )


def cap_view(cap: ReadOnlyCoordinator) -> views.CapView:
    return views.CapView(
        kind=cap.limits.kind,
        name=cap.limits.name,
        size=cap.limits.size,
        held=len(cap.permits),
        reserve_size=cap.limits.reserve_size,
        reserve_used=cap.reserve_used,
        evictions=cap.evictions,
        reserve_acquisitions=cap.reserve_acquisitions,
        exhaustions=cap.exhaustions,
    )


def _application(values: dict[bytes, bytes]) -> str:
    return values.get(b"application_name", b"").decode(errors="replace")


def _client(client: ClientConnection) -> views.ClientView:
    conversation, now = client.conversation, now_us()
    backend = client.backend or client.batch_backend
    state: Literal["login", "idle", "waiting", "active"] = "idle"
    if client.waiting or backend is not None:
        state = "waiting" if backend is None else "active"
    elif not client.logged_in:
        state = "login"
    return views.ClientView(
        number=client.number,
        database=client.pool.name,
        user=client.user,
        application_name=_application(conversation.parameters.items),
        address=client.address,
        tls=client.tls,
        state=state,
        wait="write" if client.write_blocked else "read" if conversation.request_left else "idle",
        age_us=now - client.connected_us,
        idle_us=now - client.active_us,
        backend_pid=backend.process_id if backend else 0,
        transactions=client.transactions,
        queries=conversation.queries,
        errors=conversation.errors,
        statements=len(conversation.named),
        statement_bytes=conversation.named_bytes,
        unnamed_bytes=len(conversation.unnamed.body) if conversation.unnamed else 0,
        pins=client.pins,
    )


def _server(connection: BackendConnection) -> views.ServerView | None:
    pool, now = connection.pool, now_us()
    record = pool.view.backends.get(connection.number)
    if record is None:
        return None
    cache, is_owed = (
        connection.state.cache,
        connection.state.owed or isinstance(connection.holder, Batch),
    )
    return views.ServerView(
        number=connection.serial,
        process_id=connection.process_id,
        database=pool.name,
        user=pool.user.username,
        application_name=_application(connection.state.parameters.items),
        address=connection.address
        if isinstance(connection.address, str)
        else "{}:{}".format(*connection.address),
        tls=connection.tls,
        state=_SERVER_STATES.get(record.phase, "closing"),
        wait="write" if connection.write_blocked else "read" if is_owed else "idle",
        client=next((each.number for each in clients_of(connection)), 0),
        on_reserve=bool(record.reserve_of),
        outdated=record.epoch != pool.view.epoch,
        age_us=now - record.opened_us,
        state_us=now - record.since_us,
        transactions=connection.transactions,
        queries=connection.queries,
        bytes_sent=connection.bytes_sent,
        bytes_received=connection.bytes_received,
        cache_hits=cache.hits,
        cache_misses=cache.misses,
        cache_size=len(cache.aliases),
    )


class LocalStats:
    """Implements `Reports`."""

    def __init__(
        self,
        runtime: RuntimeView,
        login_service: LoginService,
        peers: PeerGroup,
        listeners: Callable[[], Sequence[socket.socket]],
        hub_messages: Callable[[], int],
    ) -> None:
        self._runtime = runtime
        self._login_service = login_service
        self._peers = peers
        self._listeners = listeners
        self._hub_messages = hub_messages
        self._started_at = time.time()

    async def process(self) -> views.ProcessView:
        phases, logins = self._runtime.server_logins.phases, self._runtime.server_logins
        console, peers = self._login_service.console, self._peers.targets.items()
        return views.ProcessView(
            started_at=self._started_at,
            stopping=self._login_service.stopping,
            memory_bytes=resident_bytes(),
            workers=1,
            console_clients=console.clients if console else 0,
            console_logins=console.logins if console else 0,
            console_queries=console.queries if console else 0,
            peer_cancels_waiting={number: each.waiting for number, each in peers},
            peer_cancels_sent={number: each.in_flight for number, each in peers},
            hub_messages=self._hub_messages(),
            logging_in=self._login_service.logging_in,
            connections=dict(self._login_service.connections),
            rejections=dict(self._login_service.rejections),
            connect_phases={phase: durations(latency) for phase, latency in phases.items()},
            tls_handshakes={name: durations(each) for name, each in logins.tls_handshakes.items()},
            tls_failures=dict(logins.tls_failures),
            parameter_errors={name: dict(each) for name, each in logins.parameter_errors.items()},
        )

    async def auth_queries(self) -> list[views.AuthQueryView]:
        return self._login_service.auth_queries.views()

    async def sockets(self) -> list[views.SocketView]:
        found, console = await sockets_of(self._runtime), self._login_service.console
        port = self._login_service.settings.general.port
        found += (listener_view(each, port) for each in self._listeners() if each.fileno() >= 0)
        return found + (console.sockets() if console else [])

    async def names(self) -> list[views.NameView]:
        return self._runtime.servers.resolver.views()

    async def pools(self) -> list[views.PoolView]:
        return [_pool(pool) async for pool in in_slices(self._runtime.table.serving_pools())]

    async def caps(self) -> list[views.CapView]:
        actors = self._runtime.system.actors
        found = (actors.get(address) for address in self._runtime.registry.caps)
        return [
            cap_view(cap)
            async for cap in in_slices(coordinators_among(found))
            if cap.limits.size < FOREVER
        ]

    async def clients(self) -> list[views.ClientView]:
        clients = self._runtime.clients.values()
        return [_client(client) async for client in in_slices(clients) if not client.left]

    async def servers(self) -> list[views.ServerView]:
        connections = (
            connection
            for pool in self._runtime.pools.values()
            for connection in pool.backends.values()
        )
        return [
            view async for connection in in_slices(connections) if (view := _server(connection))
        ]

    async def waiters(self) -> list[views.WaiterView]:
        queued = (
            (pool, position, waiter)
            for pool in self._runtime.pools.values()
            for position, waiter in enumerate(pool.view.waiters)
        )
        found = []
        async for pool, position, waiter in in_slices(queued):
            client = self._runtime.clients.get(waiter.session)
            if client is None or not client.waiting:
                continue
            phase, limit, explanation = wait_reason(
                pool.view, waiter, position, self._runtime.registry.caps
            )
            found.append(
                views.WaiterView(
                    client=client.number,
                    database=pool.name,
                    user=client.user,
                    application_name=_application(client.conversation.settings.items),
                    position=position + 1,
                    waited_us=now_us() - waiter.since_us,
                    phase=phase,
                    limit=limit,
                    explanation=explanation,
                )
            )
        return found

    async def inventory(self) -> views.Inventory:
        states = [socket_state(each) async for each in in_slices(open_descriptors())]
        sizes = [len(plan.body) async for plan in in_slices(shared_plans())]
        sockets = dict(Counter(filter(None, states)))
        return views.Inventory(sockets=sockets, plans=len(sizes), plan_bytes=sum(sizes))

    async def statements(self) -> list[views.StatementView]:
        found: list[views.StatementView] = []
        for pool in self._runtime.table.serving_pools():
            held = (
                each
                for connection in pool.backends.values()
                for each in connection.state.cache.aliases.items()
            )
            by_plan: dict[object, views.StatementView] = {}
            async for plan, alias in in_slices(held):
                if plan not in by_plan:
                    by_plan[plan] = views.StatementView(
                        database=pool.name,
                        user=pool.user.username,
                        alias=alias.decode(),
                        text=plan.body.partition(b"\0")[0].decode(errors="replace"),
                        backends=0,
                        uses=plan.uses,
                    )
                by_plan[plan].backends += 1
            found += by_plan.values()
        return found
