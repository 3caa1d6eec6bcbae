"""Users who are listed once for every database, the wildcard pool and forced roles."""

from contextlib import ExitStack

import pytest

from tests.support.client import WireClient
from tests.support.console import Operator, edit_config
from tests.support.pooler import pool
from tests.support.waiting import wait_until

PASSWORD = "secret"
USERS = {
    "app": {"password": PASSWORD},
    "top_small": {"password": PASSWORD, "pool_size": 1, "pool_mode": "statement"},
    "top_single": {"password": PASSWORD, "max_user_client_connections": 1},
    "top_capped": {"max_user_connections": 1},
    "top_sleepy": {"password": PASSWORD, "client_idle_timeout": 100},
    "top_leaver": {"password": PASSWORD},
}


@pytest.fixture(scope="module")
def roles(postgres):
    postgres.sql("".join(f"CREATE ROLE {name} LOGIN;" for name in USERS if name != "app"))


@pytest.fixture(scope="module", params=[1, 2], ids=["one process", "two workers"])
def running(request, postgres, roles, module_pooler):
    def entry(**keys):
        return pool(postgres, users=[], **{"default_pool_size": 3, **keys})

    pools = {
        "open": entry(),
        "private": pool(postgres),
        "as_small": entry(server_username="top_small"),
        "as_sleepy": entry(server_username="top_sleepy"),
        "capped_one": entry(server_username="top_capped", min_connection_lifetime=0),
        "capped_two": entry(server_username="top_capped", min_connection_lifetime=0),
        "warm": entry(default_min_pool_size=2),
        "warm_forced": entry(default_min_pool_size=2, server_username="app"),
        "*": entry(server_database=None),
    }
    keys = {"retain_connections_time": 50, "pool_idle_timeout": 0}
    return module_pooler(pools, users=USERS, workers=request.param, **keys)


@pytest.fixture
def log_in(running):
    with ExitStack() as clients:

        def log_in(database, user="app", password=PASSWORD):
            client = clients.enter_context(WireClient(running.host, running.port))
            client.log_in(database, user, password)
            return client

        yield log_in


@pytest.fixture
def console(running):
    with Operator(running) as operator:
        yield operator


@pytest.fixture
def reload(running, console):
    before = running.config_path.read_text()

    def reload(change):
        edit_config(running, change)
        console.must("RELOAD")

    yield reload
    running.config_path.write_text(before)
    console.must("RELOAD")


def role_of(client):
    return client.value("SELECT current_user")


def backends(console, database):
    return len(console.show("SERVERS", database_name=database))


def test_they_get_into_the_pools_that_have_a_default_size(log_in):
    assert role_of(log_in("open")) == "app"
    assert log_in("template1").value("SELECT current_database()") == "template1"
    for login in (("private", "top_small"), ("open", "app", "wrong"), ("open", "top_capped", "")):
        assert log_in(*login).greeting.sqlstates == ["28P01"]


@pytest.mark.parametrize("login", [("open", "top_small"), ("as_small", "app")])
def test_the_settings_of_the_backends_role_beat_the_pools(log_in, console, login):
    client = log_in(*login)
    assert role_of(client) == "top_small"
    (row,) = console.show("DATABASES", name=login[0], force_user="top_small")
    assert (row["pool_size"], row["pool_mode"]) == ("1", "statement")


def test_the_cap_of_a_forced_role_holds_over_its_pools(log_in):
    first, second = (log_in(name).backend_pid() for name in ("capped_one", "capped_two"))
    alive = log_in("open").query(
        f"SELECT pid FROM pg_stat_activity WHERE pid IN ({first}, {second})"
    )
    assert alive.rows == [(str(second),)]


def test_clients_count_under_their_own_name_in_a_forced_pool(log_in):
    assert role_of(log_in("as_small", "top_single")) == "top_small"
    assert log_in("open", "top_single").greeting.sqlstates == ["53300"]


def test_the_idle_timeout_follows_the_client_and_not_the_forced_role(log_in):
    guest, sleeper = log_in("as_sleepy"), log_in("as_small", "top_sleepy")
    assert sleeper.read_until_closed().sqlstates == ["57P05"]
    assert role_of(guest) == "top_sleepy"


def test_scram_iterations_apply_to_plain_passwords_and_to_strangers(log_in, reload):
    reload(lambda tree: tree["general"].update(auth_type="scram-sha-256", scram_iterations=5000))
    known, stranger = log_in("open"), log_in("open", "stranger")
    for client in (known, stranger):
        assert client.greeting.of_kind("R")[1].body.endswith(b",i=5000")
    assert (role_of(known), stranger.greeting.sqlstates) == ("app", ["28P01"])


def test_a_minimum_is_kept_for_a_forced_role_or_once_a_client_is_there(log_in, console):
    wait_until(lambda: backends(console, "warm_forced") == 2)
    assert backends(console, "warm") == 0
    for _ in range(8):  # Enough to reach every worker, each of which keeps its share.
        log_in("warm")
    wait_until(lambda: backends(console, "warm") >= 2)


def test_a_made_up_name_gets_no_pool_before_a_login_and_keeps_none_after(log_in, console):
    def started():
        return console.show("POOLS", database="made_up")

    assert log_in("made_up", "app", "wrong").greeting.sqlstates == ["28P01"]
    assert not started()
    assert log_in("made_up").greeting.sqlstates
    wait_until(lambda: not started())


def test_a_name_that_postgresql_would_cut_short_is_no_database(log_in):
    assert log_in("x" * 64).greeting.sqlstates == ["3D000"]


def test_a_reload_changes_a_password_and_keeps_the_clients(log_in, reload):
    client = log_in("template1")
    pid = client.backend_pid()
    reload(lambda tree: tree["users"]["app"].update(password="new"))
    assert client.backend_pid() == pid
    assert log_in("template1").greeting.sqlstates == ["28P01"]
    assert role_of(log_in("template1", "app", "new")) == "app"


def test_a_removed_user_loses_own_and_shared_pools(log_in, reload):
    leavers = [log_in(name, "top_leaver") for name in ("open", "template1", "as_small")]
    bystander = log_in("as_small")
    reload(lambda tree: tree["users"].pop("top_leaver"))
    assert [each.read_until_closed().sqlstates for each in leavers] == [["57P01"]] * 3
    assert role_of(bystander) == "top_small"


def test_nobody_keeps_a_role_that_is_no_longer_forced(log_in, reload):
    reload(lambda tree: tree["pools"]["*"].update(server_username="app"))
    client = log_in("template1", "top_small")
    assert role_of(client) == "app"
    reload(lambda tree: tree["pools"]["*"].pop("server_username"))
    assert client.read_until_closed().sqlstates == ["57P01"]
    assert role_of(log_in("template1", "top_small")) == "top_small"
