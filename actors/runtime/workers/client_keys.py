"""Lets a worker log in to PostgreSQL with the SCRAM ClientKey that a client showed to another."""

from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.actors.topology.planner import PoolKey

_TIMEOUT_S = 1.0


class ClientKeys:
    def __init__(self, worker: WorkerContext, runtime: Runtime) -> None:
        self._worker = worker
        self._runtime = runtime
        worker.rpc.answer("client_key", PoolKey, self._asked)

    async def borrow(self, pool: PoolRuntime) -> None:
        pool_key = (pool.name, pool.user.username)
        for key in await self._worker.ask_siblings("client_key", pool_key, bytes, None, _TIMEOUT_S):
            pool.credentials.adopt_client_key(key)

    async def _asked(self, pool_key: PoolKey, descriptors: list[int]) -> bytes:
        pool = self._runtime.routes.get(pool_key)
        return pool.credentials.client_key if pool else b""
