"""The host list in a pool's `server_host`."""

import ipaddress
import posixpath
import re
from functools import lru_cache
from typing import NamedTuple

from pgbaton.actors.topology.settings import Database

_WITH_PORT = re.compile(r"(?:\[(?P<ipv6>[^]]+)\]|(?P<name>[^:\[\]]+))(?::(?P<port>[0-9]{1,5}))?")


class Endpoint(NamedTuple):
    host: str  # A name, an IP address, or the folder of a Unix socket.
    port: int


def endpoints_of(database: Database) -> list[Endpoint]:
    return _endpoints(database.server_host, database.server_port)


@lru_cache(maxsize=1024)
def server_of(hosts: str, port: int) -> str:
    """One name for every way to write the same hosts and ports, in any order."""
    return ",".join(sorted({_plain_name(endpoint) for endpoint in _endpoints(hosts, port)}))


def _plain_name(endpoint: Endpoint) -> str:
    host = endpoint.host
    if host.startswith("/"):
        host = posixpath.normpath(host)
    elif not host.startswith("@"):
        try:
            host = str(ipaddress.ip_address(host))
        except ValueError:
            host = host.lower()
    return f"{host}:{endpoint.port}"


def _endpoints(hosts: str, default_port: int) -> list[Endpoint]:
    """An entry that cannot be split is kept whole, for the config check to refuse."""
    endpoints = []
    for entry in map(str.strip, hosts.split(",")):
        parts = _WITH_PORT.fullmatch(entry)
        if parts is None:
            endpoints.append(Endpoint(entry, default_port))
        else:
            port = int(parts["port"] or default_port)
            endpoints.append(Endpoint(parts["ipv6"] or parts["name"], port))
    return endpoints
