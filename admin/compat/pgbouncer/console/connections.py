"""The reports that have a row for each socket."""

import time
from collections.abc import Iterable

from pgbaton.actors.runtime.base.views import SocketView
from pgbaton.admin.compat.pgbouncer.console.tables import SECOND_US, show, typed
from pgbaton.admin.console.grammar import Call
from pgbaton.admin.console.results import Row

_CONNECTION = f"""{typed("t", "type user database replication state addr")} port:i local_addr:t
    local_port:i connect_time:t request_time:t wait:i wait_us:i close_needed:i ptr:t link:t
    remote_pid:i tls:t application_name:t prepared_statements:i id:i"""
_BUFFERS = typed("i", "recv_pos pkt_pos pkt_remain send_pos send_remain pkt_avail send_avail")
_OTHER_SIDE = {"client": "server", "server": "client", "pooler": ""}
_SOCKET_STATES = {
    ("client", "idle"): "cl_active",
    ("server", "being_canceled"): "sv_active",
}


def _moment(ago_us: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(time.time() - ago_us / SECOND_US))


def _handle(kind: str, number: int) -> str:
    """Clients and backends are numbered apart, and no two handles may be equal."""
    return hex(number << 4 | (kind == "server") << 3) if number else ""


def _connection(each: SocketView, state: str) -> Row:
    ends = each.ends
    return (
        *(each.kind[0].upper(), each.user, each.database, each.replication, state),
        *(ends.host, ends.port, ends.local_host, ends.local_port),
        *(_moment(each.age_us), _moment(each.quiet_us)),
        *divmod(each.waited_us, SECOND_US),
        int(each.outdated),
        *(_handle(each.kind, each.number), _handle(_OTHER_SIDE[each.kind], each.partner)),
        *(ends.process_id, each.tls, each.parameters.get("application_name", "")),
        *(each.statements, each.number),
    )


def _socket(each: SocketView) -> Row:
    prefix = "cl_" if each.kind == "client" else "sv_"
    state = _SOCKET_STATES.get((each.kind, each.state), prefix + each.state)
    # What has been passed on is dropped from a buffer, so both positions are its start.
    held, unsent = each.bytes_held, each.bytes_unsent
    return (*_connection(each, state), held, 0, each.message_left, 0, unsent, held, unsent)


async def _sockets_of(call: Call, *kinds: str) -> list[SocketView]:
    found = [each for each in await call.pooler.control.reports.sockets() if each.kind in kinds]
    return sorted(found, key=lambda each: (each.database, each.user, each.kind, -each.age_us))


@show("CLIENTS", _CONNECTION)
async def _clients(call: Call) -> Iterable[Row]:
    return (_connection(each, each.state) for each in await _sockets_of(call, "client"))


@show("SERVERS", _CONNECTION)
async def _servers(call: Call) -> Iterable[Row]:
    return (_connection(each, each.state) for each in await _sockets_of(call, "server"))


@show("SOCKETS", _CONNECTION + _BUFFERS)
async def _sockets(call: Call) -> Iterable[Row]:
    return map(_socket, await _sockets_of(call, "client", "server"))


@show("ACTIVE_SOCKETS", _CONNECTION + _BUFFERS)
async def _active_sockets(call: Call) -> Iterable[Row]:
    found = await _sockets_of(call, "client", "server")
    return (_socket(each) for each in found if each.bytes_held or each.bytes_unsent)


@show(
    "FDS",
    f"""fd:i task:t user:t database:t addr:t port:i cancel:l link:i
    {typed("t", "client_encoding std_strings datestyle timezone password")}
    scram_client_key:b scram_server_key:b""",
    admin_only=True,
)
async def _descriptors(call: Call) -> Iterable[Row]:
    found = await _sockets_of(call, *_OTHER_SIDE)
    descriptors: dict[tuple[str, int], int] = {
        (each.kind, each.number): each.ends.descriptor for each in found
    }
    names = ("client_encoding", "standard_conforming_strings", "DateStyle", "TimeZone")
    return (
        (
            *(each.ends.descriptor, each.kind, each.user or None, each.database or None),
            *(each.ends.host, each.ends.port),
            0,  # The cancel key is a secret, as are the last three.
            descriptors.get((_OTHER_SIDE[each.kind], each.partner), 0),
            *(each.parameters.get(name) or None for name in names),
            *(None, None, None),
        )
        for each in found
    )
