"""Options and addresses of connected sockets."""

import asyncio
import contextlib
import socket

from pgbaton.actors.settings import General


def peer_of(transport: asyncio.BaseTransport) -> str:
    peer = transport.get_extra_info("peername")
    if not isinstance(peer, tuple):
        return "unix"
    return f"[{peer[0]}]:{peer[1]}" if ":" in peer[0] else f"{peer[0]}:{peer[1]}"


def tune(transport: asyncio.BaseTransport, general: General) -> None:
    connection = transport.get_extra_info("socket")
    if connection is None or connection.family == socket.AF_UNIX:
        return
    with contextlib.suppress(OSError):  # The peer may be gone already.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, general.tcp_no_delay)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (
            (socket.TCP_KEEPIDLE, general.tcp_keepalives_idle),
            (socket.TCP_KEEPINTVL, general.tcp_keepalives_interval),
            (socket.TCP_KEEPCNT, general.tcp_keepalives_count),
            (socket.TCP_USER_TIMEOUT, general.tcp_user_timeout * 1000),
        ):
            if value:
                connection.setsockopt(socket.IPPROTO_TCP, option, value)
