"""However the opening of a backend fails, its pool gets its gate and its permits back."""

import asyncio
import itertools
import os
import resource

import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.topology.settings import Database, Settings, User
from tests.support import frontend as f
from tests.support.pooler import PASSWORD
from tests.support.tenants import until
from tests.support.waiting import wait_until


def test_a_pool_recovers_after_new_backends_took_the_last_descriptor(tenants):
    tenants.start(9, {"db": tenants.pool({"a": 2}, max_db_connections=2)}, query_wait_timeout="30s")
    running, waiter = tenants.pooler, tenants.client("a")
    holders = tenants.hold(1, "a")
    taken = set(map(int, os.listdir(f"/proc/{running.pid}/fd")))
    free = (number for number in itertools.count() if number not in taken)
    usual = resource.prlimit(running.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(running.pid, resource.RLIMIT_NOFILE, (next(free) + 1, usual[1]))
    waiter.send(f.query("SELECT 1"))
    wait_until(lambda: running.log.count("could not open a backend: Too many open files") >= 2)
    resource.prlimit(running.pid, resource.RLIMIT_NOFILE, usual)
    assert not waiter.replies().sqlstates
    assert waiter.backend_pid() not in holders
    wait_until(lambda: tenants.backends() == 2)


@pytest.mark.parametrize("stage", ["servers.open", "server_logins.opened", "reactor.adopt"])
def test_an_unexpected_error_closes_the_socket_and_frees_the_permit(tenants, monkeypatch, stage):
    tenants.observer.must(f"CREATE ROLE {tenants.role} LOGIN")
    server = tenants.postgres
    user = User(username=tenants.role, password=PASSWORD, pool_size=1, min_pool_size=1)
    database = Database(
        server_host=server.host,
        server_port=server.port,
        server_database="postgres",
        max_db_connections=1,
        users=(user,),
    )

    class Broken:
        def __init__(self, part, name):
            self._part, self._name = part, name

        def __getattr__(self, name):
            return (lambda *_: 1 / 0) if name == self._name else getattr(self._part, name)

    async def scenario():
        runtime = Runtime()
        runtime.configure(Settings(pools={"db": database}))
        pool, (part, name) = runtime.table.routes["db", tenants.role].pools[0], stage.split(".")
        owner, part = (pool, part) if part == "reactor" else (runtime.backends, f"_{part}")
        with monkeypatch.context() as patch:
            patch.setattr(owner, part, Broken(getattr(owner, part), name))
            await until(lambda: "internal error" in pool.view.connect_error)
        assert not (pool.view.backends or pool.backends or pool.connecting)
        assert not runtime.system.actors["cap/database/db"].permits
        await until(lambda: tenants.backends() == 0)
        runtime.system.tell(m.Retain(pool.address, "retainer"))
        await until(lambda: pool.view.idle)
        runtime.system.tell(m.RetirePool(pool.address))
        await until(lambda: not pool.backends)
        runtime.reactor.stop()

    asyncio.run(scenario())
