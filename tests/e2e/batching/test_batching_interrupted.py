"""What a batch that is under way makes of an upgrade, a shutdown and a standby that is away."""

import os
import signal
from contextlib import ExitStack

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.batches import SETUP, BatchPool, bump, hits, wait_until_blocked
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.frontend import SYNC, parse_and_run, query
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.processes import is_alive
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(120)


def batch_pool_on(postgres, pooler, cleanup, timeout_ms):
    entry = pool(postgres, 1, user=QUICK_LOGIN, statement_batching="all")
    running = pooler({"shop": entry}, statement_batch_timeout=timeout_ms, query_wait_timeout=60_000)
    return running, BatchPool(running, "shop", cleanup)


@pytest.fixture
def blocked(postgres, pooler, observer):
    """A batch of three behind a lock, and a function that lets it go on."""
    observer.must(SETUP)
    with ExitStack() as cleanup:
        running, batch_pool = batch_pool_on(postgres, pooler, cleanup, 60_000)
        locker = cleanup.enter_context(Endpoint(postgres, "postgres")).connect()
        batch_pool.teach(bump(0))
        locker.must("BEGIN; LOCK notes")
        batch_pool.queue(bump(1), bump(2), bump(3))
        wait_until_blocked(observer, batch_pool)
        assert batch_pool.figures("statements") == [3]
        yield running, batch_pool, lambda: locker.must("COMMIT")
        for pid in running.successors():
            os.kill(pid, signal.SIGINT)
            wait_until(lambda pid=pid: not is_alive(pid))


def test_its_clients_get_their_replies_before_they_move_to_an_upgraded_process(blocked, observer):
    running, batch_pool, unlock = blocked
    running.process.send_signal(signal.SIGUSR2)

    def idle_client_has_moved():
        with Operator(running) as operator:
            return len(operator.show("CLIENTS", database="shop")) == 1

    wait_until(idle_client_has_moved, patience=60)
    unlock()
    assert [client.replies().value for client in batch_pool.clients[:3]] == ["1", "2", "3"]
    assert running.process.wait(30) == 0
    assert [client.value("SELECT 7") for client in batch_pool.clients] == ["7"] * 4
    assert hits(observer) == {"1": "1", "2": "1", "3": "1"}


def test_a_shutdown_that_waits_for_servers_lets_it_finish(blocked):
    running, batch_pool, unlock = blocked
    with WireClient(running.host, running.port) as console:
        console.log_in("pgbouncer", "admin", "admin")
        console.send(query("SHUTDOWN WAIT_FOR_SERVERS"))
        assert batch_pool.clients[3].read_until_closed().sqlstates == ["57P01"]
        unlock()
        assert [client.replies().value for client in batch_pool.clients[:3]] == ["1", "2", "3"]


def test_a_commit_that_no_standby_has_is_not_reported_as_a_success(pooler):
    with ScratchPostgres({"synchronous_standby_names": "away"}) as postgres, ExitStack() as cleanup:
        postgres.sql(f"CREATE ROLE {USER} LOGIN SUPERUSER PASSWORD '{PASSWORD}'; {SETUP}")
        running, batch_pool = batch_pool_on(postgres, pooler, cleanup, 400)
        for client in batch_pool.clients:
            client.must("SET synchronous_commit = on")
        batch_pool.teach(bump(99))  # No row changes, so nothing waits for the standby.
        extended = parse_and_run("", "UPDATE notes SET hits = hits + 1 WHERE id = 2 RETURNING id")
        batch_pool.queue(bump(1), extended + SYNC, bump(99))
        assert [each.read_until_closed().sqlstates for each in batch_pool.clients[:2]] == [
            ["08007"]
        ] * 2
        assert batch_pool.clients[2].replies().kinds == "TCZ"
        cleanup.close()
        running.stop()
