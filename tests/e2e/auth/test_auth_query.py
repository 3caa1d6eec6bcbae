"""Users who are looked up in PostgreSQL, and the pools they get."""

import itertools

import psycopg
import pytest

from tests.support.console import Operator, edit_config
from tests.support.pooler import pool
from tests.support.waiting import wait_until

pytestmark = pytest.mark.every_postgres

QUERY = """SELECT passwd, valuntil,
    pg_catalog.shobj_description(usesysid, 'pg_authid') AS startup_parameters
    FROM pg_catalog.pg_shadow WHERE usename OPERATOR(pg_catalog.=) $1"""
numbers = itertools.count()


@pytest.fixture(scope="module")
def running(postgres, module_pooler):
    def entry(lookup, **keys):
        config = {"query": QUERY, "user": "postgres", "min_interval": 0, **lookup}
        return pool(postgres, users=[], auth_query=config, **keys)

    return module_pooler(
        {
            "own": entry({}),
            "lasting": entry({"cache_ttl": "1h"}),
            "shared": entry({"server_user": "app"}),
            "capped": entry(
                {}, max_db_connections=1, min_connection_lifetime=0, min_guaranteed_pool_size=1
            ),
            "brief": entry({}, idle_timeout=50),
            "broken": entry({"query": "SELECT nothing($1)"}),
        },
        retain_connections_time=50,
        max_user_connections=5,
    )


@pytest.fixture
def role(postgres):
    def create(method="scram", extra=""):
        name = f"looked_up_{next(numbers)}"
        postgres.sql(f"CREATE ROLE {name} LOGIN IN ROLE auth_{method} {extra}")
        set_password(postgres, name, "first", method)
        return name

    return create


def set_password(postgres, name, password, method="scram"):
    kind = "md5" if method == "md5" else "scram-sha-256"
    postgres.sql(f"SET password_encryption = '{kind}'; ALTER ROLE {name} PASSWORD '{password}'")


def connect(running, database, user, password="first"):
    where = {"host": running.host, "port": running.port, "dbname": database}
    return psycopg.connect(**where, user=user, password=password, autocommit=True)


def ask(running, database, user, password="first", sql="SELECT current_user"):
    with connect(running, database, user, password) as connection:
        return connection.execute(sql).fetchone()[0]


def refused(*login, text="password authentication failed"):
    with pytest.raises(psycopg.OperationalError, match=text):
        ask(*login)


def figure(running, database, column):
    return Operator(running).figure("AUTH_QUERY", column, database=database)


@pytest.mark.parametrize("method", ["scram", "md5"])
def test_a_user_reaches_the_server_as_itself_after_one_lookup(running, role, method):
    name, before = role(method), figure(running, "own", "executor_queries")
    assert [ask(running, "own", name) for _ in range(2)] == [name, name]
    assert figure(running, "own", "executor_queries") == before + 1
    refused(running, "own", name, "wrong")


def test_dedicated_mode_shares_one_pool_that_admits_nobody_by_itself(running, role):
    assert [ask(running, "shared", role()) for _ in range(2)] == ["app", "app"]
    assert figure(running, "shared", "dynamic_pools_current") == 1
    refused(running, "shared", "app", "wrong")


@pytest.mark.parametrize("name", ["nobody", "o'brien", "x" * 64, "postgres"])
def test_a_name_without_a_secret_is_refused_like_a_wrong_password(running, name):
    refused(running, "own", name)


def test_an_expired_password_is_refused_until_it_is_extended(running, role, postgres):
    name = role(extra="VALID UNTIL '2001-01-01'")
    refused(running, "shared", name)
    postgres.sql(f"ALTER ROLE {name} VALID UNTIL 'infinity'")
    assert ask(running, "shared", name) == "app"


@pytest.mark.parametrize("moment", ["9999-12-31 23:59:59-12", "294276-01-01"])
def test_a_password_may_expire_after_the_year_9999(running, role, moment):
    assert ask(running, "shared", role(extra=f"VALID UNTIL '{moment}'")) == "app"


@pytest.mark.parametrize("method", ["scram", "md5"])
def test_a_new_password_replaces_the_cached_one(running, role, postgres, method):
    name = role(method)
    ask(running, "own", name)
    set_password(postgres, name, "second", method)
    if method == "scram":
        refused(running, "own", name, "second")  # It was challenged with the old salt.
    Operator(running).query("RECONNECT own")
    assert ask(running, "own", name, "second") == name
    refused(running, "own", name, "first")


def test_a_new_salt_is_fetched_when_the_server_refuses_the_old_key(running, role, postgres):
    name = role()
    ask(running, "lasting", name)
    set_password(postgres, name, "first")
    Operator(running).query("RECONNECT lasting")
    refused(running, "lasting", name, text="different salt")
    assert ask(running, "lasting", name) == name


def test_a_row_sets_parameters_but_not_the_role(running, role, postgres):
    name = role()
    postgres.sql(f"""COMMENT ON ROLE {name} IS '{{"work_mem": "7MB", "role": "app"}}'""")
    sql = "SELECT current_setting('work_mem') || current_user"
    assert ask(running, "own", name, sql=sql) == f"7MB{name}"


def test_a_failing_query_is_logged_and_not_shown_to_the_client(running):
    refused(running, "broken", "app", text="Authentication service unavailable")
    wait_until(lambda: "function nothing" in running.log)
    assert figure(running, "broken", "executor_errors") >= 1


def test_dynamic_pools_take_turns_under_the_database_cap(running, role):
    for name in (role(), role()):
        assert ask(running, "capped", name) == name
        assert len(Operator(running).show("SERVERS", database_name="capped")) == 1


def test_an_idle_pool_is_collected_and_can_come_back(running, role):
    name = role()
    for count in (1, 2):
        assert ask(running, "brief", name) == name
        wait_until(lambda n=count: figure(running, "brief", "dynamic_pools_destroyed") == n)
    assert not Operator(running).show("POOLS", database="brief")


def test_a_reload_keeps_dynamic_pools(running, role):
    with connect(running, "own", role()) as connection:
        before = connection.execute("SELECT pg_backend_pid()").fetchone()
        edit_config(running, lambda tree: tree["pools"]["own"]["auth_query"].update(pool_size=3))
        assert not Operator(running).query("RELOAD").sqlstates
        assert connection.execute("SELECT pg_backend_pid()").fetchone() == before
