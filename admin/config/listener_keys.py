"""Checks where the pooler listens, and the files and account of its process."""

import os
import re

from pgbaton.actors.runtime.io.listeners import listening_hosts
from pgbaton.actors.topology.settings import General
from pgbaton.admin.config.errors import Findings, KeyPath

_MAX_SOCKET_PATH_BYTES = 107
_LOOPBACK = ("127.0.0.1", "localhost")
_NAMES = ("unix_socket_dir", "unix_socket_group", "run_as_user", "pid_file", "daemon_pid_file")


def listener_conflicts(general: General) -> Findings:
    hosts = listening_hosts(general)
    if not all(host == "*" or is_host(host) for host in hosts):
        problem = "expected *, or host names and IP addresses, without a port or brackets"
        yield ("general", "host"), problem
    if not hosts and general.unix_socket_dir is None:
        yield ("general", "host"), "is empty and there is no unix_socket_dir: nowhere to listen"
    if not re.fullmatch("(0o?)?[0-7]{3}", general.unix_socket_mode):
        yield ("general", "unix_socket_mode"), "expected octal permissions up to 0777, such as 0660"
    if general.unix_socket_dir is not None:
        key = ("general", "unix_socket_dir")
        yield from socket_dir_conflicts(key, general.unix_socket_dir, general.port)
    for name in _NAMES:
        if (text := getattr(general, name)) is not None and (not text or "\0" in text):
            yield ("general", name), "expected a name that is not empty and holds no NUL"


def own_hosts(general: General) -> set[str | None]:
    """The names by which a pool would reach the pooler itself."""
    hosts = {*listening_hosts(general), general.unix_socket_dir}
    return hosts.union(_LOOPBACK) if hosts & {*_LOOPBACK, "0.0.0.0", "*"} else hosts


def is_host(text: str) -> bool:
    is_name = re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", text)
    is_ipv6 = text.count(":") >= 2 and re.fullmatch(r"[0-9A-Fa-f:.]+(%[\w.-]+)?", text)
    return bool(is_name or is_ipv6)


def socket_dir_conflicts(key: KeyPath, folder: str, port: int) -> Findings:
    if not folder:
        yield key, "expected a folder; leave the key out for no Unix socket"
    elif len(os.fsencode(f"{folder}/.s.PGSQL.{port}")) > _MAX_SOCKET_PATH_BYTES:
        yield key, f"the socket's path would be longer than {_MAX_SOCKET_PATH_BYTES} bytes"
