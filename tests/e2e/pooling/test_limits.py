"""Queue order, sizes, timeouts, and a PostgreSQL that is away."""

import socket

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, free_port
from tests.support.activity import backends, enqueue
from tests.support.client import WireClient
from tests.support.frontend import FLUSH, SYNC, parse_and_run, query, run
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

INSERT = "INSERT INTO numbers VALUES (1)"


@pytest.fixture(scope="module")
def impatient(postgres, module_pooler):
    return module_pooler({"single": pool(postgres, 1)}, query_wait_timeout="500ms")


def greeting(pooler, database):
    with WireClient(pooler.host, pooler.port) as client:
        return client.log_in(database, USER, PASSWORD)


def test_waiters_are_served_oldest_first(connect, observer):
    observer.must("DROP SEQUENCE IF EXISTS turn; CREATE SEQUENCE turn")
    take_turn = query("SELECT nextval('turn')")
    holder = connect("single")
    waiters = [connect("single") for _ in range(10)][::-1]
    holder.hold_backend()
    for waiter in waiters:
        enqueue(waiter, holder, take_turn)
    holder.must("COMMIT")
    holder.send(take_turn)
    assert [int(client.replies().value) for client in (*waiters, holder)] == list(range(1, 12))


def test_pool_grows_to_its_size_and_no_further(connect, observer):
    clients = [connect("three") for _ in range(12)]
    holders, waiters = clients[:3], clients[3:]
    pids = {holder.hold_backend() for holder in holders}
    for waiter in waiters:
        enqueue(waiter, holders[0], query("SELECT pg_backend_pid()"))
    assert backends(observer, "application_name = 'pool_of_three'") == len(pids) == 3
    assert not any(waiter.has_input() for waiter in waiters)
    holders[0].must("COMMIT")
    assert {int(waiter.replies().value) for waiter in waiters} < pids


def test_wait_timeout_discards_the_batch_and_keeps_the_client(connect, impatient, numbers):
    holder, *clients = (connect("single", impatient) for _ in range(4))
    holder.hold_backend()
    batch = parse_and_run("s", INSERT)
    for client, request in zip(clients, (query(INSERT), batch + SYNC, batch + FLUSH), strict=True):
        client.send(request)
    for client, kinds in zip(clients, ("EZ", "EZ", "E"), strict=True):
        replies = client.replies()
        assert (replies.kinds, replies.error["S"], replies.error["C"]) == (kinds, "ERROR", "53300")
        assert "query_wait_timeout" in replies.error["M"]
    holder.must("COMMIT")
    assert clients[-1].exchange(run("s"), SYNC).kinds == "Z"
    for client in clients:
        assert client.exchange(parse_and_run("s", "SELECT 1"), SYNC).kinds == "12DCZ"
    assert numbers() == []


def test_login_needs_no_backend_once_the_pool_is_known(connect, impatient):
    connect("single", impatient).hold_backend()
    newcomer = connect("single", impatient, application_name="never seen before")
    assert newcomer.parameters["application_name"] == "never seen before"


def test_max_connections_refuses_the_extra_client_until_one_leaves(postgres, pooler, connect):
    running = pooler({"single": pool(postgres)}, max_connections=2)
    first, second = connect("single", running), connect("single", running)
    error = greeting(running, "single").error
    assert (error["C"], error["M"]) == ("53300", "sorry, too many clients already")
    assert second.value("SELECT 1") == "1"
    first.close()
    wait_until(lambda: greeting(running, "single")[-1].kind == "Z", "the slot to be free")


def test_failed_connect_names_its_cause_and_frees_its_slot(postgres, pooler):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        pools = {
            "silent": pool(postgres, server_port=silent.getsockname()[1], connect_timeout=100),
            "closed": pool(postgres, server_port=free_port()),
            "misnamed": pool(postgres, server_database="absent"),
        }
        running = pooler(pools, query_wait_timeout=600)
        causes = {"silent": "timed out", "closed": "refused", "misnamed": '"absent" does not exist'}
        for database, cause in [*causes.items()] * 2:
            error = greeting(running, database).error
            assert (error["S"], error["C"]) == (
                "FATAL",
                "3D000" if database == "misnamed" else "53300",
            )
            assert cause in error["M"].lower()
            # A server that is away is waited for; one that says no is not.
            assert ("query_wait_timeout" in error["M"]) == (database != "misnamed")


def test_client_outlives_a_postgres_outage(pooler, connect):
    with ScratchPostgres() as server:
        running = pooler(
            {"single": pool(server, user={"server_username": server.user})}, query_wait_timeout=2000
        )
        client = connect("single", running)
        client.exchange(parse_and_run("s", "SELECT 'back'"), SYNC)
        server.stop()
        replies = client.exchange(run("s"), SYNC)
        assert (replies.kinds, replies.sqlstates) == ("EZ", ["53300"])
        assert "refused" in replies.error["M"].lower()
        server.start()
        assert client.exchange(run("s"), SYNC).value == "back"
