"""The reports on the pooler as a whole."""

import mmap
from collections.abc import Iterable

from pgbaton.actors.runtime.process.restart_keys import RESTART_KEYS
from pgbaton.actors.topology.routing import EVERY
from pgbaton.actors.topology.settings import Peer, Settings
from pgbaton.admin.compat.pgbouncer import RELEASE
from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.compat.pgbouncer.console.pools import (
    backends_of,
    clients_of,
    databases_of,
    users_of,
)
from pgbaton.admin.compat.pgbouncer.console.tables import show, typed
from pgbaton.admin.console.config_rows import config_rows
from pgbaton.admin.console.grammar import Call
from pgbaton.admin.console.results import Row


def _yes(value: object) -> str:
    return "yes" if value else "no"


@show("VERSION", "version:t")
async def _version(call: Call) -> Iterable[Row]:
    return [(f"PgBouncer {RELEASE}",)]


@show("STATE", "key:t value:t")
async def _state(call: Call) -> Iterable[Row]:
    in_force = await call.pooler.control.state()
    paused, suspended = EVERY in in_force.paused, in_force.suspended
    return (
        ("active", _yes(not paused and not suspended)),
        ("paused", _yes(paused)),
        ("suspended", _yes(suspended)),
    )


def _in_force(name: str, settings: Settings) -> str | None:
    """As written, unless the file may since have been given a value that waits for a restart."""
    native, written = KEYS[name].native, settings.origin.ini_settings.get(name)
    if native is None or native not in RESTART_KEYS:
        return written
    value = getattr(settings.general, native)
    if value is None:
        return written and ""
    return str(int(value) if isinstance(value, bool) else value)


@show("CONFIG", typed("t", "key value default changeable"))
async def _config(call: Call) -> Iterable[Row]:
    settings = call.pooler.control.settings
    if not settings.origin.ini_settings:
        return config_rows(settings)
    return (
        (name, _in_force(name, settings), KEYS[name].default, _yes(KEYS[name].changeable))
        for name in sorted(KEYS)
    )


def _other_peers(settings: Settings) -> list[tuple[int, Peer]]:
    own = settings.general.peer_id
    return sorted((number, peer) for number, peer in settings.peers.items() if number != own)


@show("PEERS", "peer_id:i host:t port:i pool_size:i")
async def _peers(call: Call) -> Iterable[Row]:
    peers = _other_peers(call.pooler.control.settings)
    return ((number, peer.host, peer.port, peer.pool_size) for number, peer in peers)


@show(
    "PEER_POOLS",
    typed("i", "peer_id cl_active_cancel_req cl_waiting_cancel_req sv_active_cancel sv_login"),
)
async def _peer_pools(call: Call) -> Iterable[Row]:
    process = await call.pooler.control.reports.process()
    return (
        (number, sent, process.peer_cancels_waiting[number], sent, 0)
        for number, sent in sorted(process.peer_cancels_sent.items())
    )


@show("LISTS", "list:t items:i")
async def _lists(call: Call) -> Iterable[Row]:
    """The console counts as a database and a pool. Nothing is allocated ahead, so none is free."""
    control = call.pooler.control
    pools, process = await control.reports.pools(), await control.reports.process()
    names = await control.reports.names()
    clients = sum(map(clients_of, pools)) + process.console_clients + process.logging_in
    return {
        "databases": len(await databases_of(control, pools)) + 1,
        "users": len(users_of(control.settings, pools)),
        "peers": len(_other_peers(control.settings)),
        "pools": len(pools) + 1,
        "peer_pools": len(process.peer_cancels_sent),
        "free_clients": 0,
        "used_clients": clients,
        "login_clients": process.logging_in,
        "free_servers": 0,
        "used_servers": sum(map(backends_of, pools)),
        "dns_names": len(names),
        "dns_zones": 0,
        "dns_queries": sum(each.resolving for each in names),
        "dns_pending": sum(each.resolving and not each.addresses for each in names),
    }.items()


@show("MEM", f"name:t {typed('i', 'size used free memtotal')}")
async def _memory(call: Call) -> Iterable[Row]:
    control = call.pooler.control
    resident, pools = (await control.reports.process()).memory_bytes, await control.reports.pools()
    count = sum(pool.cached_statements for pool in pools)
    size = sum(pool.cached_statement_bytes for pool in pools)
    return (
        ("resident_pages", mmap.PAGESIZE, resident // mmap.PAGESIZE, 0, resident),
        ("prepared_statements", size // (count or 1), count, 0, size),
    )


def _with_port(address: str) -> str:
    return f"[{address}]:0" if ":" in address else f"{address}:0"


@show("DNS_HOSTS", "hostname:t ttl:l addrs:t")
async def _dns_hosts(call: Call) -> Iterable[Row]:
    names = await call.pooler.control.reports.names()
    return sorted((e.name, e.ttl_s, ",".join(map(_with_port, e.addresses))) for e in names)


@show("DNS_ZONES", "zonename:t serial:l count:i")
async def _dns_zones(call: Call) -> Iterable[Row]:
    """No zone is polled, as in a PgBouncer with `dns_zone_check_period = 0`."""
    return ()
