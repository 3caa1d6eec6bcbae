"""`pgbaton check`: the chain of limits from clients to PostgreSQL, and whether it fits."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

from pgbaton.actors.limits import CapLimits, PoolLimits
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.one_query import SLOTS_QUERY, QueryError, ask
from pgbaton.actors.runtime.tls.policy import load_server_tls
from pgbaton.actors.topology.endpoints import endpoints_of
from pgbaton.actors.topology.planner import Planner, Topology
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.revision import server_name
from pgbaton.actors.topology.routing import (
    is_automatic,
    named_databases,
    standing_users,
    template_for,
)
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.sizing import CAP_KEYS
from pgbaton.admin.loader.source import warnings_for

SAFE_PERCENT = 80
_MAX_LOGIN_ATTEMPTS = 3
_MAX_POOLS_SHOWN = 200


class LimitRow(NamedTuple):
    kind: Literal["", "ok", "warning", "error"]
    text: str


def check(settings: Settings, connect: bool) -> Iterator[LimitRow]:
    topology = _with_top_level_users(settings)
    servers: dict[str, list[PoolLimits]] = defaultdict(list)
    for pool in topology.pools.values():
        servers[server_name(settings.pools[pool.database])].append(pool)
    yield LimitRow("", f"Clients: at most {settings.general.max_connections} (max_connections)")
    for server, pools in servers.items():
        worst = worst_case(topology, pools)
        yield LimitRow("", f"Server {server}: at most {worst} backends")
        for pool in pools[:_MAX_POOLS_SHOWN]:
            caps = [_described(topology.caps[share.cap]) for share in pool.caps]
            overflow = f" + overflow {pool.overflow_size}" if pool.overflow_size else ""
            chain = " -> ".join([f"pool_size {pool.size}{overflow}", *caps])
            yield LimitRow("", f"  {pool.user}@{pool.database}: {chain}")
        if len(pools) > _MAX_POOLS_SHOWN:
            yield LimitRow("", f"  and {len(pools) - _MAX_POOLS_SHOWN} more pools")
        if connect:
            try:
                slots = asyncio.run(_read_slots(settings, pools))
            except QueryError as error:
                yield LimitRow("error", str(error))
            else:
                yield from compare(pools, worst, *slots)
    for name, database in settings.pools.items():
        open_to_all = database.auth_query and not database.server_username
        if database.default_pool_size and (open_to_all or is_automatic(settings, name)):
            size = database.default_pool_size
            yield LimitRow(
                "", f"Not counted: pools of {size} that {name} starts for unlisted names"
            )
    for warning in (*settings.origin.notes, *warnings_for(settings)):
        yield LimitRow("warning", warning)


def _with_top_level_users(settings: Settings) -> Topology:
    """As if each of them had used each named database."""
    planner = Planner(settings)
    able = [name for name, role in settings.users.items() if role.password is not None]
    named = (name for name, each in named_databases(settings).items() if each.default_pool_size)
    for key in product(named, able):
        if key not in planner.topology.pools and (user := template_for(settings, key)):
            planner.add(key[0], user)
    return planner.topology


def _described(cap: CapLimits) -> str:
    reserve = f" + reserve {cap.reserve_size}" if cap.reserve_size else ""
    return f"{CAP_KEYS[cap.kind]} {cap.size}{reserve}"


def worst_case(topology: Topology, pools: list[PoolLimits]) -> int:
    """A bound on the backends that `pools` hold at once: the tightest of each kind of cap's."""
    room = {address: cap.size + cap.reserve_size for address, cap in topology.caps.items()}
    bounds = []
    for kind in CAP_KEYS:
        demand: Counter[str] = Counter()
        for pool in pools:
            caps = [share.cap for share in pool.caps]
            shared = next((cap for cap in caps if topology.caps[cap].kind == kind), "")
            demand[shared] += min([pool.size + pool.overflow_size, *(room[cap] for cap in caps)])
        bounds.append(sum(min(total, room.get(cap, total)) for cap, total in demand.items()))
    return min(bounds)


async def _read_slots(settings: Settings, pools: list[PoolLimits]) -> tuple[int, int]:
    failures = []
    # Pools with only a SCRAM verifier go last: they get in only where no password is asked for.
    for pool in sorted(pools, key=lambda pool: pool.needs_first_login)[:_MAX_LOGIN_ATTEMPTS]:
        database = settings.pools[pool.database]
        standing = {user.username: user for user in standing_users(settings, database)}
        user = standing.get(pool.user) or template_for(settings, (pool.database, pool.user))
        assert user is not None
        resolved = resolve(settings.general, pool.database, database, user)
        for host, port in endpoints_of(database):
            try:
                rows = await ask(
                    host,
                    port,
                    resolved.server_database,
                    Credentials(user),
                    SLOTS_QUERY,
                    resolved.connect_timeout_s,
                    load_server_tls(settings.general, database),
                )
            except QueryError as error:
                failures.append(f"{pool.user}@{pool.database}: {error}")
            else:
                return int(rows[0][0]), int(rows[0][1])
    raise QueryError("; ".join(failures))


def compare(pools: list[PoolLimits], worst: int, slots: int, reserved: int) -> Iterator[LimitRow]:
    usable = slots - reserved
    safe = usable * SAFE_PERCENT // 100
    room = f"the {usable} usable slots (max_connections {slots}, {reserved} reserved)"
    advice = f"set max_server_connections to {safe} or less, or shrink the pools"
    if worst > usable:
        yield LimitRow("error", f"{worst} backends exceed {room}; {advice}")
    elif worst > safe:
        yield LimitRow("warning", f"{worst} backends are over {SAFE_PERCENT}% of {room}; {advice}")
    else:
        yield LimitRow("ok", f"{worst} backends fit in {room}")
    creates = max(pool.parallel_creates for pool in pools)
    ceilings = {
        "a quarter of the smallest pool_size": min(pool.size for pool in pools) // 4,
        "a tenth of the usable slots, shared among the pools": usable // (10 * len(pools)),
    }
    for rule, ceiling in ceilings.items():
        if creates > (ceiling := max(ceiling, 1)):
            yield LimitRow(
                "warning", f"scaling_max_parallel_creates is {creates}, over {ceiling} ({rule})"
            )
