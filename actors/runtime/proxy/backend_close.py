"""Stops work on the server: cancels a query, or closes a backend and waits until it is gone."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.postgres.connector import send_cancel
from pgbaton.protocol import wire

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.connections import BackendConnection

_CLOSE_POLL_S = 0.5
# A server that has not hung up after this many polls is unreachable, not busy.
_CLOSE_POLLS = 60


def cancel(backend: "BackendConnection", then: Callable[[bool], None] | None = None) -> None:
    async def send() -> None:
        timeout_s = backend.pool.connect_timeout_s
        acknowledged = await send_cancel(
            backend.address, backend.key, timeout_s, backend.encryption
        )
        if then is not None:
            then(acknowledged)

    spawn(send())


def close(backend: "BackendConnection", reason: str) -> None:
    """The backend keeps its place in the pool until the server closes its end."""
    if backend.closing:
        return
    backend.closing = True
    backend.pool.dialect.backend_closing(backend, reason)
    if backend.transport.is_closing():
        return
    client = backend.client
    if client is None or not client.conversation.request_left:
        backend.transport.write(wire.TERMINATE)
    backend.transport.write_eof()
    backend.set_reading(True)
    _await_exit(backend, _CLOSE_POLLS)


def _await_exit(backend: "BackendConnection", polls_left: int) -> None:
    if backend.closed:
        return
    if polls_left == 0:
        backend.transport.abort()
        return
    if backend.state.owed or backend.query is not None:
        cancel(backend)  # A running query does not notice that its socket has closed.
    asyncio.get_running_loop().call_later(_CLOSE_POLL_S, _await_exit, backend, polls_left - 1)
