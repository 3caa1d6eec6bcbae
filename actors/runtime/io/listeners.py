"""Opens the sockets that clients connect to."""

import contextlib
import errno
import os
import socket
from pathlib import Path

from pgbaton.actors.settings import General


class StartError(Exception):
    """The daemon cannot start; the message says why."""


def unix_socket_path(general: General) -> Path | None:
    if not general.unix_socket_dir:
        return None
    return Path(general.unix_socket_dir) / f".s.PGSQL.{general.port}"


def _tcp_sockets(general: General, opened: list[socket.socket]) -> None:
    host = None if general.host == "*" else general.host
    found = socket.getaddrinfo(host, general.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    addresses = list(dict.fromkeys((family, address) for family, _, _, _, address in found))
    for family, address in addresses:
        listener = socket.socket(family)
        opened.append(listener)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, len(addresses) > 1)
        listener.bind(address)
        listener.listen()


def _unix_socket(path: Path, mode: int, opened: list[socket.socket]) -> None:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
                raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
        path.unlink()  # Left by a process that died.
    listener = socket.socket(socket.AF_UNIX)
    opened.append(listener)
    listener.bind(str(path))
    path.chmod(mode)
    listener.listen()


def open_listeners(general: General) -> list[socket.socket]:
    opened: list[socket.socket] = []
    place = f"{general.host}:{general.port} (general.host, general.port)"
    try:
        _tcp_sockets(general, opened)
        if path := unix_socket_path(general):
            place = f"{path} (general.unix_socket_dir)"
            _unix_socket(path, int(general.unix_socket_mode, 8), opened)
    except (OSError, UnicodeError) as error:
        for listener in opened:
            listener.close()
        cause = getattr(error, "strerror", None) or error
        raise StartError(f"cannot listen on {place}: {cause}") from error
    return opened


def remove_unix_socket(general: General) -> None:
    if path := unix_socket_path(general):
        with contextlib.suppress(OSError):
            path.unlink()
