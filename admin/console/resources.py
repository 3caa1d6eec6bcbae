"""The native console's reports on memory and sockets."""

from collections.abc import Iterable

from pgbaton.actors.runtime.stats.socket_states import TCP_STATES
from pgbaton.admin.console.grammar import Call, report
from pgbaton.admin.console.results import Row
from pgbaton.admin.metrics.statement_memory import interned, memory_by_pool

_MEMORY = """database:t user:t pool_prepared_count pool_prepared_bytes client_prepared_count
    client_prepared_bytes client_named_count client_anonymous_count"""
_UNIX_STATES = "free unconnected connecting connected disconnecting dgram seq_packet"
_SOCKET_KINDS = (
    *(f"{family}_{state}" for family in ("tcp", "tcp6") for state in TCP_STATES),
    *(f"unix_{state}" for state in _UNIX_STATES.split()),
    "unknown",
)
# pg_doorman gives two IPv6 columns the names of their IPv4 twins.
_SOCKETS = " ".join(_SOCKET_KINDS).replace("tcp6_new", "tcp_new").replace("tcp6_bound", "tcp_bound")


async def _pools_memory(call: Call) -> Iterable[Row]:
    reports = call.pooler.control.reports
    memory = await memory_by_pool(await reports.clients())
    return (
        (
            *(pool.database, pool.user, pool.cached_statements, pool.cached_statement_bytes),
            *(held.named + held.unnamed, held.named_bytes + held.unnamed_bytes),
            *(held.named, held.unnamed),
        )
        for pool in await reports.pools()
        for held in [memory[pool.database, pool.user]]
    )


async def _interner(call: Call) -> Iterable[Row]:
    reports = call.pooler.control.reports
    kinds = interned(await reports.inventory(), await memory_by_pool(await reports.clients()))
    return [(kind, *figures) for kind, figures in kinds.items()]


async def _sockets(call: Call) -> Iterable[Row]:
    sockets = (await call.pooler.control.reports.inventory()).sockets
    return [[sockets.get(kind, 0) for kind in _SOCKET_KINDS]]


RESOURCE_REPORTS = {
    "SHOW POOLS_MEMORY": report(_pools_memory, _MEMORY, "what prepared statements take up"),
    "SHOW POOL_MEMORY": report(_pools_memory, _MEMORY, ""),
    "SHOW INTERNER": report(_interner, "kind:t entries bytes", "the statement texts in memory"),
    "SHOW SOCKETS": report(_sockets, _SOCKETS, "open sockets by state"),
}
