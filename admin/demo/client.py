"""The demo's clients of the pooler."""

from typing import NamedTuple

from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, open_backend
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.protocol import wire

_LOGIN_TIMEOUT_S = 60


class DemoError(Exception):
    """The demo could not run to its end."""


class Target(NamedTuple):
    host: str
    port: int
    database: str
    user: str
    password: str


async def log_in(target: Target) -> InternalClient:
    host, port, database, user, password = target
    credentials = Credentials.plain(user, password)
    try:
        opened = await open_backend(host, port, database, credentials, {}, _LOGIN_TIMEOUT_S)
    except ConnectFailed as failure:
        raise DemoError(f"a client got an error: {failure.fault.text or failure}") from None
    return InternalClient(opened, standing=True)


async def fetch_row(client: InternalClient, sql: bytes) -> list[bytes | None]:
    try:
        await client.query(sql)
    except (OSError, wire.ProtocolError):
        if client.last_query.error is None:
            raise DemoError("the pooler closed a client's connection") from None
    reply = client.last_query
    if reply.error is not None:
        raise DemoError(f"a client got an error: {reply.error_text}")
    return reply.rows[-1] if reply.rows else []
