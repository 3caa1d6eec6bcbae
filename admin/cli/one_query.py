"""Asks a PostgreSQL server one question, for the command line."""

import asyncio

from pgbaton.actors.runtime.postgres.connector import ConnectFailed, open_backend
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.tls.policy import ServerTls
from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.session.values import shared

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


class _Answer(asyncio.Protocol):
    def __init__(self, query: InternalQuery) -> None:
        self.query = query
        self.problem = ""
        self.done = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        try:
            if self.query.feed(data):
                self.done.set()
        except wire.ProtocolError as error:
            self._fail(str(error))

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail("the server closed the connection")

    def _fail(self, problem: str) -> None:
        if not self.done.is_set():
            self.problem = problem
            self.done.set()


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
    query = InternalQuery(ServerState(shared(opened.parameters), 1))
    answer = _Answer(query)
    transport = opened.transport
    try:
        transport.set_protocol(answer)
        answer.data_received(opened.rest)
        transport.write(wire.message(b"Q", f"{sql}\0".encode()))
        transport.resume_reading()
        await asyncio.wait_for(answer.done.wait(), answer_timeout_s)
        transport.write(wire.message(b"X", b""))
    except TimeoutError:
        raise QueryError(f"PostgreSQL did not answer in {answer_timeout_s} s") from None
    finally:
        transport.close()
    if query.error or answer.problem:
        raise QueryError(query.error_text or answer.problem, query.sqlstate)
    return [[(value or b"").decode(errors="replace") for value in row] for row in query.rows]
