"""PgBouncer's -R: has the pooler that runs on this config upgrade itself."""

import asyncio
import errno
import socket

from pgbaton.actors.runtime.io.listeners import StartError, unix_address, unix_socket_name
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.one_query import QueryError, send
from pgbaton.actors.topology.settings import General
from pgbaton.admin.compat.pgbouncer import CONSOLE_DATABASE, CONSOLE_OWNER


def upgrade_running_pooler(general: General, limit_s: float) -> bool:
    """False if none is running."""
    folder, name = general.unix_socket_dir, unix_socket_name(general)
    if folder is None or name is None:
        raise StartError("-R needs unix_socket_dir, to reach the running pooler")
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
        if probe.connect_ex(unix_address(name)) in (errno.ENOENT, errno.ECONNREFUSED):
            return False
    owner = Credentials.plain(CONSOLE_OWNER, "")  # Let in for having the pooler's own uid.
    login_s = general.connect_timeout / 1000
    try:
        asyncio.run(
            send(folder, general.port, CONSOLE_DATABASE, owner, "UPGRADE", login_s, None, limit_s)
        )
    except QueryError as error:
        if str(error).startswith("invalid command"):
            raise StartError(f"-R cannot take over from PgBouncer on {name}; stop it") from None
        raise StartError(f"-R could not upgrade the pooler on {name}: {error}") from None
    return True
