"""Several users behind one PostgreSQL role, so that the server itself enforces their total."""

import asyncio
import itertools
import time
from collections import defaultdict
from contextlib import ExitStack, asynccontextmanager

import asyncpg

from tests.support.activity import backends
from tests.support.client import WireClient, md5_hash
from tests.support.pooler import PASSWORD, pool
from tests.support.waiting import PATIENCE_SECONDS

_numbers = itertools.count()


class Tenants(ExitStack):
    def __init__(self, postgres, observer, start_pooler):
        super().__init__()
        self.postgres, self.observer, self._start_pooler = postgres, observer, start_pooler
        self.role = f"tenants_{next(_numbers)}"

    def pool(self, sizes, user=None, **keys):
        login = {"server_username": self.role, "server_password": PASSWORD, **(user or {})}
        users = [
            {"username": name, "password": md5_hash(name, PASSWORD), "pool_size": size, **login}
            for name, size in sizes.items()
        ]
        return pool(self.postgres, users=users, **keys)

    def start(self, ceiling, pools, **general):
        """PostgreSQL refuses, and logs, any backend beyond `ceiling`."""
        self.observer.must(
            f"CREATE ROLE {self.role} LOGIN PASSWORD '{PASSWORD}' CONNECTION LIMIT {ceiling}"
        )
        self.pooler = self._start_pooler(pools, **general)

    def went_over_the_ceiling(self):
        return f'too many connections for role "{self.role}"' in self.postgres.log_path.read_text()

    def backends(self, condition="true"):
        return backends(self.observer, f"usename = '{self.role}' AND {condition}")

    def log_in(self, user, database="db"):
        client = self.enter_context(WireClient(self.pooler.host, self.pooler.port))
        return client, client.log_in(database, user, PASSWORD)

    def client(self, user, database="db"):
        client, greeting = self.log_in(user, database)
        assert not greeting.sqlstates, greeting
        return client

    def hold(self, count, user, database="db"):
        """Clients in open transactions, by the pid of their backend."""
        clients = [self.client(user, database) for _ in range(count)]
        return {client.hold_backend(): client for client in clients}

    async def connect(self, user, database="db"):
        dsn = self.pooler.dsn(database, user)
        return await asyncpg.connect(dsn, ssl=False, timeout=PATIENCE_SECONDS)

    @asynccontextmanager
    async def crowd(self, logins):
        """One asyncpg connection for each (user, database)."""
        connections = await asyncio.gather(*(self.connect(*login) for login in logins))
        try:
            yield connections
        finally:
            for connection in connections:
                connection.terminate()

    @asynccontextmanager
    async def busy(self, logins, sql):
        """Repeats `sql` on each connection during the block. Yields the latencies by login."""
        latencies, stop = defaultdict(list), asyncio.Event()

        async def repeat(login, connection):
            while not stop.is_set():
                latencies[login].append(await timed(connection.execute(sql)))

        async with self.crowd(logins) as connections:
            everyone = asyncio.gather(*map(repeat, logins, connections))
            try:
                yield latencies
            finally:
                stop.set()
                await everyone


async def timed(work):
    start = time.monotonic()
    await work
    return time.monotonic() - start


async def until(condition):
    async with asyncio.timeout(PATIENCE_SECONDS):
        while not condition():
            await asyncio.sleep(0.01)
