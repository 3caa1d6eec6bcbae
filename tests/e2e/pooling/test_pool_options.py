"""The overflow, the notice to queued clients, limits on requests, and abstract sockets."""

import os

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.activity import backends, enqueue, start_long_query
from tests.support.console import Operator, edit_config
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.frontend import SYNC, parse_and_run, query
from tests.support.pooler import USER, pool
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def server(postgres, module_pooler):
    pools = {
        "one": pool(postgres, user=QUICK_LOGIN),
        "hasty": pool(postgres, user=QUICK_LOGIN, query_wait_timeout=50),
    }
    return module_pooler(pools, query_wait_notify=100, max_packet_size=1000)


def test_a_queued_client_is_told_so_once_for_each_wait(connect, server):
    holder, client = connect("one", server), connect("one", server)
    for _ in range(2):
        holder.hold_backend()
        client.send(query("SELECT 1"))
        assert client.read().fields["M"].endswith("client being queued")
        assert not client.has_input(within=0.25)
        holder.must("COMMIT")
        assert client.replies().kinds == "TDCZ"


def test_a_pool_has_its_own_wait_timeout(connect, server):
    holder, client = connect("hasty", server), connect("hasty", server)
    holder.hold_backend()
    assert client.query("SELECT 1").kinds == "EZ"


def test_requests_ahead_of_an_oversized_one_are_answered(connect, server):
    client = connect("one", server)
    client.send(query("SELECT 1"), query(" " * 1000))
    replies = client.read_until_closed()
    assert replies.kinds == "TDCZE" and "max_packet_size (1000)" in replies.error["M"]


def test_the_check_query_is_still_answered_without_a_backend(connect, server):
    holder, client = connect("one", server), connect("one", server)
    holder.hold_backend()
    assert client.query(";").kinds == "IZ"


def test_a_reload_forbids_simple_queries_even_those_already_queued(connect, postgres, pooler):
    server = pooler({"db": pool(postgres, user=QUICK_LOGIN)})
    holder, queued = connect("db", server), connect("db", server)
    holder.hold_backend()
    enqueue(queued, holder, query("SELECT 1"))
    edit_config(server, lambda tree: tree["general"].update(disable_pqexec=True))
    with Operator(server) as operator:
        operator.must("RELOAD")
    assert queued.read_until_closed().error["M"] == "PQexec disallowed"
    assert holder.exchange(parse_and_run("", "SELECT 1"), SYNC).value == "1"
    holder.send(query("COMMIT"))
    assert holder.read_until_closed().error["M"] == "PQexec disallowed"


def test_workers_share_the_overflow_and_what_connect_query_set(connect, postgres, pooler, observer):
    setup = "SET application_name = 'overflowing'; SET work_mem = '7MB'"
    pools = {"db": pool(postgres, user=QUICK_LOGIN, overflow_pool_size=1, connect_query=setup)}
    server = pooler(pools, workers=2, overflow_pool_timeout=100)
    first, second, *others = (connect("db", server) for _ in range(8))
    pids = {first.hold_backend(), second.hold_backend()}
    for client in others:
        client.send(query("SELECT pg_backend_pid(), current_setting('work_mem')"))
    assert not others[0].has_input(within=0.4)
    assert backends(observer, "application_name = 'overflowing'") == 2
    first.must("SET work_mem = '9MB'; COMMIT")
    for client in others:
        ((pid, work_mem),) = client.replies().rows
        assert int(pid) in pids and work_mem == "7MB"
    second.must("COMMIT")
    wait_until(lambda: backends(observer, "application_name = 'overflowing'") == 1)


def test_queries_and_cancels_reach_a_server_on_an_abstract_socket(connect, pooler):
    name = f"@pgbaton-test-{os.getpid()}"
    with ScratchPostgres() as postgres, Endpoint(postgres, "postgres") as direct:
        postgres.sql(f"CREATE USER {USER}")
        if int(postgres.sql("SHOW server_version_num")) < 140000:
            name = str(postgres.socket_dir)  # It can listen only in a folder.
        else:
            postgres.sql(
                f"ALTER SYSTEM SET unix_socket_directories = '{postgres.socket_dir}', '{name}'"
            )
            postgres.restart()
        client = connect("db", pooler({"db": pool(postgres, server_host=name, user=QUICK_LOGIN)}))
        assert client.value("SELECT inet_server_addr()") is None
        start_long_query(direct.connect(), client)
        client.cancel()
        assert client.replies().sqlstates == ["57014"]
