"""Turns any error that interrupts the opening of a backend into one that its pool can act on."""

import logging

from pgbaton.actors.runtime.postgres.connector import ConnectFailed

log = logging.getLogger("pgbaton.server")


def connect_failure(error: Exception) -> ConnectFailed:
    if isinstance(error, ConnectFailed):
        return error
    if isinstance(error, OSError):  # Out of descriptors or memory, which passes.
        text = f"could not open a backend: {error.strerror or error}"
        return ConnectFailed(text, transient=True, errno=error.errno)
    log.error("internal error while opening a backend", exc_info=error)
    return ConnectFailed("internal error in the connection pooler while opening a backend")
