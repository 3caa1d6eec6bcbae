"""Options and addresses of connected sockets."""

import asyncio
import contextlib
import socket
import struct

from pgbaton.actors.topology.settings import General

_LARGEST_OPTION = 2**31 - 1
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def peer_of(transport: asyncio.BaseTransport) -> str:
    peer = transport.get_extra_info("peername")
    if not isinstance(peer, tuple):
        return "unix"
    return f"[{peer[0]}]:{peer[1]}" if ":" in peer[0] else f"{peer[0]}:{peer[1]}"


def tune(transport: asyncio.BaseTransport, general: General) -> None:
    connection = transport.get_extra_info("socket")
    if connection is None:
        return
    is_unix = connection.family == socket.AF_UNIX
    with contextlib.suppress(OSError):  # The peer may be gone already.
        if size := general.unix_socket_buffer_size if is_unix else general.tcp_socket_buffer_size:
            for buffer in (socket.SO_SNDBUF, socket.SO_RCVBUF):
                connection.setsockopt(socket.SOL_SOCKET, buffer, min(size, _LARGEST_OPTION))
        if is_unix:
            return
        # With a longer time close() would block every client; the kernel lingers for us anyway.
        if general.tcp_so_linger == 0:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, general.tcp_no_delay)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, general.tcp_keepalive)
        for option, value in (
            (socket.TCP_KEEPIDLE, general.tcp_keepalives_idle),
            (socket.TCP_KEEPINTVL, general.tcp_keepalives_interval),
            (socket.TCP_KEEPCNT, general.tcp_keepalives_count),
            (socket.TCP_USER_TIMEOUT, general.tcp_user_timeout * 1000),
        ):
            if value:
                connection.setsockopt(socket.IPPROTO_TCP, option, value)
