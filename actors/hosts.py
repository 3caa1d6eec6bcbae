"""The host list in a pool's `server_host`."""

import re
from typing import NamedTuple

from pgbaton.actors.settings import Database

_WITH_PORT = re.compile(r"(?:\[(?P<ipv6>[^]]+)\]|(?P<name>[^:\[\]]+))(?::(?P<port>[0-9]{1,5}))?")


class Endpoint(NamedTuple):
    host: str  # A name, an IP address, or the folder of a Unix socket.
    port: int


def endpoints_of(database: Database) -> list[Endpoint]:
    """An entry that cannot be split is kept whole, for the config check to refuse."""
    endpoints = []
    for entry in map(str.strip, database.server_host.split(",")):
        parts = _WITH_PORT.fullmatch(entry)
        if parts is None:
            endpoints.append(Endpoint(entry, database.server_port))
        else:
            port = int(parts["port"] or database.server_port)
            endpoints.append(Endpoint(parts["ipv6"] or parts["name"], port))
    return endpoints
