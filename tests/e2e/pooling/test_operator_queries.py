"""SQL from the config file: on a new backend, before a loan and after one."""

import pytest

from tests.support.differential import QUICK_LOGIN
from tests.support.frontend import SYNC, parse, run
from tests.support.pooler import pool
from tests.support.waiting import wait_until

SETUP = "SET work_mem = '7MB'; SET app.region = 'eu'; CREATE TEMP TABLE scratch (n int)"
STATE = "SELECT current_setting('work_mem') || ' ' || current_setting('app.region')"


def entry(postgres, mode="transaction", **keys):
    return pool(postgres, 1, mode, user=QUICK_LOGIN, **keys)


@pytest.fixture(scope="module")
def calls(observer):
    """How often the query of that name has run."""
    observer.must("CREATE SEQUENCE resets; CREATE SEQUENCE checks")
    yield lambda name: int(observer.value(f"SELECT last_value * is_called::int FROM {name}"))
    observer.must("DROP SEQUENCE resets, checks")


@pytest.fixture(scope="module")
def server(postgres, module_pooler, calls):
    pools = {
        "prepared": entry(postgres, connect_query=SETUP),
        "prepared_session": entry(postgres, "session", connect_query=SETUP),
        "lesser": entry(postgres, connect_query="SET ROLE auth_md5"),
        "faulty": entry(postgres, connect_query="BEGIN; SELECT 1 / 0"),
        "zoned": entry(postgres, server_login_parameters={"TimeZone": "Asia/Tokyo"}),
        "plain": entry(postgres),
        "session": entry(postgres, "session"),
    }
    return module_pooler(
        pools,
        server_reset_query="SELECT nextval('resets')",
        server_check_query="SELECT nextval('checks')",
        server_idle_check_timeout=1,
    )


def test_every_client_finds_what_connect_query_made_and_none_is_pinned_by_it(connect, server):
    first, second = connect("prepared", server), connect("prepared", server)
    first.must("SET work_mem = '9MB'; SET app.region = 'us'")
    assert second.value(STATE) == "7MB eu"
    assert second.value("SELECT count(*) FROM scratch") == "0"
    assert first.value(STATE) == "9MB us"
    assert connect("prepared", server, work_mem="8MB").value(STATE) == "8MB eu"


@pytest.mark.parametrize("reset", ["RESET ALL", "RESET app.region", "DISCARD ALL"])
def test_a_clients_reset_does_not_cost_the_next_client_those_settings(connect, server, reset):
    connect("prepared", server).must(reset)
    assert connect("prepared", server).value(STATE) == "7MB eu"


def test_a_session_leaves_neither_more_nor_less_than_connect_query_made(connect, server):
    with connect("prepared_session", server) as first:
        first.must("SET work_mem = '9MB'; INSERT INTO scratch VALUES (1)")
    second = connect("prepared_session", server)
    assert second.value(STATE) == "7MB eu"
    assert second.value("SELECT count(*) FROM scratch") == "0"


def test_a_clients_temporary_table_beside_connect_querys_reaches_nobody(connect, server):
    with connect("prepared", server) as first:
        first.must("CREATE TEMP TABLE secret ()")
    found = connect("prepared", server).query(
        "SELECT to_regclass('secret'), to_regclass('scratch')"
    )
    assert found.rows == [(None, "scratch")]


@pytest.mark.parametrize("change", ["RESET ROLE", "SET ROLE auth_scram", "DISCARD ALL"])
def test_the_role_of_connect_query_comes_back_for_the_next_client(connect, server, change):
    first, second = connect("lesser", server), connect("lesser", server)
    first.must(change)
    assert second.value("SELECT current_user") == "auth_md5"


def test_an_error_in_connect_query_is_only_logged(connect, server):
    client = connect("faulty", server)
    assert (client.value("SELECT 1"), client.status) == ("1", "I")
    wait_until(lambda: "connect_query failed: division by zero" in server.log)


def test_login_parameters_are_defaults_that_a_client_may_override(connect, server):
    own, plain = connect("zoned", server, TimeZone="Europe/Oslo"), connect("zoned", server)
    assert own.value("SHOW TimeZone") == "Europe/Oslo"
    assert plain.value("SHOW TimeZone") == plain.parameters["TimeZone"] == "Asia/Tokyo"


def test_the_check_query_runs_on_an_idle_backend_out_of_the_clients_sight(connect, server, calls):
    client, before = connect("plain", server), calls("checks")
    wait_until(lambda: client.query("SELECT 1").kinds == "TDCZ" and calls("checks") > before)
    assert {reply.values for reply in client.transcript.of_kind("D")} == {("1",)}


def test_a_backend_that_fails_the_check_is_replaced_unnoticed(connect, server, observer):
    client = connect("plain", server)
    pid = client.backend_pid()
    observer.must("ALTER SEQUENCE checks RENAME TO gone")
    try:
        wait_until(lambda: client.backend_pid() != pid)
    finally:
        observer.must("ALTER SEQUENCE gone RENAME TO checks")


def test_a_weak_reset_query_runs_after_a_session_and_still_nothing_leaks(connect, server, calls):
    with connect("session", server) as first:
        first.must("SET work_mem = '9MB'; CREATE TEMP TABLE secret ()")
        pid, before = first.backend_pid(), calls("resets")
        connect("plain", server).must("SELECT 1")
    second = connect("session", server)
    assert second.value("SHOW work_mem") == "4MB"
    assert second.value("SELECT to_regclass('secret')") is None
    assert second.backend_pid() == pid and calls("resets") == before + 1


@pytest.mark.parametrize("reset", ["DISCARD ALL", "DEALLOCATE ALL; RESET ALL"])
def test_resetting_always_clears_hidden_state_and_keeps_the_clients(
    connect, postgres, pooler, observer, reset
):
    observer.must(
        "CREATE OR REPLACE FUNCTION hide() RETURNS text LANGUAGE sql"
        " AS $$ SELECT set_config('app.hidden', 'left behind', false) $$"
    )
    server = pooler(
        {"db": entry(postgres)}, server_reset_query=reset, server_reset_query_always=True
    )
    first, second = connect("db", server), connect("db", server)
    pid = first.backend_pid()
    first.must("SET work_mem = '9MB'")
    first.exchange(parse("mine", "SHOW work_mem"), SYNC)
    first.must("SELECT hide()")
    assert second.value("SELECT current_setting('app.hidden')") == ""
    assert first.exchange(run("mine"), SYNC, run("mine"), SYNC).rows == [("9MB",)] * 2
    first.must("CREATE TEMP TABLE pinning ()")
    first.must("DROP TABLE pinning")
    assert second.backend_pid() == pid


def test_a_failing_reset_query_costs_only_the_backend(connect, postgres, pooler):
    server = pooler(
        {"db": entry(postgres)}, server_reset_query="SELEC", server_reset_query_always=True
    )
    client = connect("db", server)
    assert len({client.backend_pid() for _ in range(3)}) == 3
    wait_until(lambda: "server_reset_query failed: syntax error" in server.log)
