"""Asks a PostgreSQL server one question, for the command line."""

import asyncio

from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, open_backend
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.tls.policy import ServerTls
from pgbaton.protocol import wire

# `reserved_connections` exists from PostgreSQL 16.
SLOTS_QUERY = """
SELECT current_setting('max_connections'),
       current_setting('superuser_reserved_connections')::int
       + coalesce(current_setting('reserved_connections', true)::int, 0)"""
_ANSWER_TIMEOUT_S = 30


class QueryError(Exception):
    def __init__(self, message: str, sqlstate: str = "") -> None:
        super().__init__(message)
        self.sqlstate = sqlstate


async def ask(
    host: str,
    port: int,
    database: str,
    credentials: Credentials,
    sql: str,
    timeout_s: float,
    tls: ServerTls | None = None,
) -> list[list[str]]:
    """The rows of `sql`, with NULL as empty text. `timeout_s` is for the login."""
    # Nothing that a database's owner defines may stand in for a built-in.
    sql = f"SET search_path = pg_catalog; {sql}"
    return await send(host, port, database, credentials, sql, timeout_s, tls)


async def send(
    host: str,
    port: int,
    database: str,
    credentials: Credentials,
    sql: str,
    timeout_s: float,
    tls: ServerTls | None = None,
    answer_timeout_s: float = _ANSWER_TIMEOUT_S,
) -> list[list[str]]:
    """Like `ask`, but sends nothing besides `sql`, as a pooler's console needs."""
    parameters = {"application_name": "pgbaton", "client_encoding": "UTF8"}
    try:
        opened = await open_backend(host, port, database, credentials, parameters, timeout_s, tls)
    except ConnectFailed as failure:
        raise QueryError(failure.message) from None
    client, problem = InternalClient(opened, standing=True), ""
    try:
        await asyncio.wait_for(client.query(sql.encode()), answer_timeout_s)
    except TimeoutError:
        raise QueryError(f"PostgreSQL did not answer in {answer_timeout_s} s") from None
    except (OSError, wire.ProtocolError) as error:
        problem = str(error)
    finally:
        client.close()
    query = client.last_query
    if query.error or problem:
        raise QueryError(query.error_text or problem, query.sqlstate)
    return [[(value or b"").decode(errors="replace") for value in row] for row in query.rows]
