"""Decides which node leads, by an advisory lock that the main process holds in PostgreSQL.

A session can lose its lock without knowing. So a leader acts only for `lock_valid_us` after each
question that was answered, and its successor waits that long after taking the lock.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.ipc.rpc import ProcessUnreachable
from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.selection import Destination, Login, Servers
from pgbaton.actors.runtime.workers.cluster_plan import Rules, lock_user
from pgbaton.actors.runtime.workers.thespian.control_messages import LeaderLock
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.settings import Cluster, Settings
from pgbaton.protocol.wire import ProtocolError

log = logging.getLogger("pgbaton.coordinator")

# The server ends a silent session, and so frees the lock of a leader that is frozen or cut off.
_LIMIT_SILENCE = """
SELECT count(pg_catalog.set_config(name, $1, false)) FROM pg_catalog.pg_settings
WHERE name IN ('idle_session_timeout', 'tcp_user_timeout')
"""
# A session keeps its lock until it ends, so any later answer proves that it still has it.
_TRY_LOCK = "SELECT pg_catalog.pg_try_advisory_lock($1::bigint) AS answer"
_READ_CLOCK = "SELECT extract(epoch FROM pg_catalog.now())::bigint AS answer WHERE $1 = ''"
_CHECKS_A_PERIOD = 5


class Election:
    def __init__(
        self,
        settings: Callable[[], Settings],
        cluster: Cluster,
        rules: Rules,
        on_lock: Callable[[LeaderLock], Awaitable[None]],
    ) -> None:
        self._settings = settings
        self._cluster = cluster
        self._rules = rules
        self._on_lock = on_lock
        self._servers = Servers()
        self._pause_s = rules.lock_valid_us / _CHECKS_A_PERIOD / 1e6
        self._complaint = ""

    async def run(self) -> None:
        while True:
            try:
                connection = await self._connect()
                try:
                    await self._stand(connection)
                finally:
                    connection.close()
            except (ConnectFailed, OSError, ProtocolError) as error:
                complaint = str(error) or "PostgreSQL did not answer in time"
                if complaint != self._complaint:
                    log.warning("This node cannot lead the cluster: %s", complaint)
                self._complaint = complaint
            await asyncio.sleep(self._pause_s)

    async def _connect(self) -> InternalClient:
        settings, cluster = self._settings(), self._cluster
        if (user := lock_user(settings, cluster)) is None:
            raise ConnectFailed("cluster.lock_user is no longer a user of cluster.lock_pool")
        # A standby would grant the same lock to another node.
        database = replace(settings.pools[cluster.lock_pool], target_session_attrs="primary")
        resolved = resolve(settings.general, cluster.lock_pool, database)
        parameters = {
            "application_name": f"pgbaton cluster {cluster.node}",
            "tcp_keepalives_idle": str(max(1, cluster.lease // 2000)),
            "tcp_keepalives_interval": "1",
            "tcp_keepalives_count": "3",
        }
        login = Login(resolved.server_database, Credentials(user), parameters)
        destination = Destination(settings.general, database, resolved.connect_timeout_s)
        return InternalClient(await self._servers.open_unpooled(destination, login), standing=True)

    async def _stand(self, connection: InternalClient) -> None:
        await self._ask(connection, _LIMIT_SILENCE, str(self._cluster.lease))
        self._complaint = ""
        key = str(self._cluster.lock_key)
        while await self._ask(connection, _TRY_LOCK, key) != "t":
            await asyncio.sleep(self._pause_s)
        log.info("This node has the cluster's lock")
        term, lock_valid_us = secrets.randbits(63), self._rules.lock_valid_us
        begins_us = (
            now_us() + lock_valid_us + lock_valid_us // 100
        )  # Clocks run at slightly different rates.
        heard_us = begins_us
        while True:
            asked_us = now_us()
            server_time_s = int(await self._ask(connection, _READ_CLOCK, ""))
            if asked_us >= begins_us:
                with contextlib.suppress(ProcessUnreachable):
                    await self._on_lock(LeaderLock(term, asked_us + lock_valid_us, server_time_s))
                    heard_us = asked_us
                if asked_us > heard_us + self._rules.valid_us:
                    raise ConnectionError("its hub does not answer")
            await asyncio.sleep(self._pause_s)

    async def _ask(self, connection: InternalClient, sql: str, argument: str) -> str:
        async with asyncio.timeout(self._cluster.lease / 1000):
            reply = await connection.lookup(sql, argument)
        if reply.error is not None:
            raise ConnectionError(reply.error)
        return reply.rows[0].get("answer") or ""
