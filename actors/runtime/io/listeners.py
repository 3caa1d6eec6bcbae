"""Opens the sockets that clients connect to."""

import contextlib
import errno
import logging
import os
import shutil
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pgbaton.actors.topology.settings import General

log = logging.getLogger("pgbaton.daemon")

_Address = tuple[socket.AddressFamily, tuple[Any, ...]]
_EVERYWHERE = {socket.AF_INET: "0.0.0.0", socket.AF_INET6: "::"}
_NOT_ON_THIS_MACHINE = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
_DEFER_ACCEPT_S = 45


class StartError(Exception):
    """The daemon cannot start; the message says why."""


def listening_hosts(general: General) -> list[str]:
    return [host.strip() for host in general.host.split(",")] if general.host.strip() else []


def unix_socket_name(general: General) -> str | None:
    """An abstract one starts with `@`."""
    if not general.unix_socket_dir:
        return None
    return f"{general.unix_socket_dir.rstrip('/')}/.s.PGSQL.{general.port}"


def unix_address(name: str) -> str:
    return f"\0{name[1:]}" if name.startswith("@") else name


def listening_address(listener: socket.socket) -> str:
    address = listener.getsockname()
    if listener.family == socket.AF_UNIX:
        return os.fsdecode(address).replace("\0", "@")
    return _spelt(*address[:2])


def _spelt(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _failure(place: str, keys: str, error: Exception) -> StartError:
    cause = getattr(error, "strerror", None) or error
    return StartError(f"cannot listen on {place} ({keys}): {cause}")


def _tcp_failure(host: str, general: General, error: Exception) -> StartError:
    return _failure(_spelt(host, general.port), "general.host, general.port", error)


def tcp_addresses(general: General, missing: list[StartError]) -> list[_Address]:
    """Each once, and none that a wildcard covers, since the two could not both be bound."""
    found: dict[_Address, None] = {}
    for host in listening_hosts(general):
        try:
            answers = socket.getaddrinfo(
                None if host == "*" else host,
                general.port,
                type=socket.SOCK_STREAM,
                flags=socket.AI_PASSIVE,
            )
        except (OSError, UnicodeError) as error:
            missing.append(_tcp_failure(host, general, error))
        else:
            found |= {(family, address): None for family, _, _, _, address in answers}
    wildcards = [each for each in found if each[1][0] == _EVERYWHERE.get(each[0])]
    return wildcards + [each for each in found if each[0] not in dict(wildcards)]


@contextlib.contextmanager
def _new_socket(family: socket.AddressFamily) -> Iterator[socket.socket]:
    with contextlib.ExitStack() as on_failure:
        yield on_failure.enter_context(socket.socket(family))
        on_failure.pop_all()


def _tcp_sockets(general: General, opened: list[socket.socket], dual_stack: bool) -> None:
    """An address that this machine lacks is only a warning, if there is another."""
    missing: list[StartError] = []
    addresses = tcp_addresses(general, missing)
    only_v6 = len(addresses) > 1 or not dual_stack
    for family, address in addresses:
        try:
            with _new_socket(family) as listener:
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, general.so_reuseport)
                if family == socket.AF_INET6:
                    listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, only_v6)
                listener.bind(address)
                listener.listen()
            opened.append(listener)
        except OSError as error:
            missing.append(_tcp_failure(address[0], general, error))
            if error.errno not in _NOT_ON_THIS_MACHINE:
                raise missing[-1] from error
    if missing and not opened:
        raise missing[0]
    for failure in missing:
        log.warning("%s", failure)


def _remove_if_abandoned(path: Path) -> None:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
            if probe.connect_ex(str(path)) == errno.ECONNREFUSED:
                path.unlink()


def _set_permissions(path: Path, general: General) -> None:
    if group := general.unix_socket_group:
        try:
            shutil.chown(path, group=int(group) if group.isdecimal() else group)
        except (OSError, LookupError, OverflowError) as error:
            path.unlink()
            raise _failure(str(path), "general.unix_socket_group", error) from error
    path.chmod(int(general.unix_socket_mode, 8))


def _unix_socket(name: str, general: General) -> socket.socket:
    is_file = not name.startswith("@")
    try:
        with _new_socket(socket.AF_UNIX) as listener:
            if is_file:
                _remove_if_abandoned(Path(name))
            listener.bind(unix_address(name))
            if is_file:
                _set_permissions(Path(name), general)
            listener.listen()
    except (OSError, UnicodeError) as error:
        raise _failure(name, "general.unix_socket_dir", error) from error
    return listener


def open_listeners(
    general: General, tcp: socket.socket | None = None, dual_stack: bool = True
) -> list[socket.socket]:
    """`tcp` is listening already, and takes the place of `host` and `port`.

    With `dual_stack`, a lone `::` takes IPv4 too.
    """
    opened = [tcp] if tcp else []
    try:
        if tcp is None:
            _tcp_sockets(general, opened, dual_stack)
        if name := unix_socket_name(general):
            opened.append(_unix_socket(name, general))
    except StartError:
        for listener in opened:
            listener.close()
        raise
    return opened


def tune_listeners(listeners: Iterable[socket.socket], general: General) -> None:
    seconds = _DEFER_ACCEPT_S if general.tcp_defer_accept else 0
    for listener in listeners:
        if listener.family != socket.AF_UNIX and listener.fileno() >= 0:
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, seconds)


def remove_unix_socket(general: General) -> None:
    if (name := unix_socket_name(general)) and not name.startswith("@"):
        with contextlib.suppress(OSError):
            Path(name).unlink()
