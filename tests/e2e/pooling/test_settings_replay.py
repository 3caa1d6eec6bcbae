"""What one client leaves on a backend never ends, stalls or changes another's session."""

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.console import Operator
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.frontend import SYNC, parse_and_run, query
from tests.support.pooler import USER, pool
from tests.support.relay import Relay
from tests.support.waiting import wait_until

pytestmark = pytest.mark.every_postgres

SETUP = """CREATE EXTENSION IF NOT EXISTS pg_trgm;
    CREATE ROLE replay_boss SUPERUSER; CREATE ROLE replay_clerk LOGIN IN ROLE replay_boss;
    CREATE ROLE replay_guest LOGIN"""
PID = "SELECT pg_backend_pid()"
LOAD_TRIGRAMS = "SELECT similarity('a', 'a')"
USE_TEMPORARY_TABLE = "CREATE TEMP TABLE brief ON COMMIT DROP AS SELECT 1"
WAITING_DEFAULTS = (
    "-c default_transaction_isolation=serializable -c default_transaction_read_only=on"
    " -c default_transaction_deferrable=on"
)


@pytest.fixture(scope="module")
def running(postgres, observer, module_pooler):
    def as_role(name, **keys):
        user = QUICK_LOGIN | {"server_username": name, "server_password": "unused"}
        return pool(postgres, user=user, **keys)

    observer.must(SETUP)
    pools = {name: as_role(f"replay_{name}") for name in ("clerk", "guest")}
    pools |= {"one": pool(postgres, user=QUICK_LOGIN), "three": pool(postgres, 3, user=QUICK_LOGIN)}
    pools["session"] = pool(postgres, mode="session", user=QUICK_LOGIN)
    yield module_pooler(pools, connect_timeout=60_000)
    observer.must("DROP ROLE replay_boss, replay_clerk, replay_guest")


@pytest.fixture
def join(connect, running):
    """Clients of pools whose backends are new."""
    with Operator(running) as operator:
        operator.must("RECONNECT")
    return lambda database="one", **startup: connect(database, running, **startup)


@pytest.mark.parametrize("style", ["ISO", "SQL", "YMD", "German"])
def test_a_partial_date_style_takes_the_rest_from_the_server(differential, style):
    def conversation(env):
        clients = [env.client(DateStyle="Postgres, DMY"), env.client(DateStyle=style)]
        for client in clients * 2:
            client.query("SHOW DateStyle; SELECT '01/02/03'::date")

    differential.compare(conversation, environments=["shared"])


@pytest.mark.parametrize("database", ["one", "session"])
def test_our_sql_does_not_wait_under_a_departed_clients_defaults(join, connect, postgres, database):
    with join(database, options=WAITING_DEFAULTS) as departing:
        departing.must("SELECT pg_advisory_lock(14)")
        writer = connect("postgres", postgres)
        writer.must("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1")
    assert join(database, options="-c work_mem=5MB").value("SHOW work_mem") == "5MB"


def test_our_sql_does_not_wait_under_the_defaults_of_a_client_that_stays(join, connect, postgres):
    connect("postgres", postgres).must("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1")
    patient, other = join(options=WAITING_DEFAULTS), join(options="-c lock_timeout=1")
    patient.must("SET work_mem = '5MB'")
    assert other.value("SELECT 1") == "1"
    assert patient.value("SHOW work_mem") == "5MB"


def test_a_serializable_default_on_a_standby_costs_only_its_client(pooler):
    with ScratchPostgres() as standby:
        standby.sql(f"CREATE ROLE {USER} LOGIN")
        standby.stop()
        (standby.socket_dir / "data" / "standby.signal").touch()
        standby.start()
        with Endpoint(pooler({"one": pool(standby, user=QUICK_LOGIN)}), "one") as clients:
            strict = clients.connect(options="-c default_transaction_isolation=serializable")
            assert strict.query("SELECT 1").sqlstates == ["0A000"]
            assert clients.connect(options="-c work_mem=5MB").value("SELECT 1") == "1"
            strict.must("SET default_transaction_isolation = 'read committed'")
            assert strict.value("SELECT 1") == "1"


@pytest.mark.parametrize(
    ("sql", "shown"), [("= '61s'", "61s"), ("= 0", "0"), ("TO DEFAULT", "50s")]
)
def test_a_statement_timeout_follows_its_client(join, sql, shown):
    client, other = join(options="-c statement_timeout=50s"), join()
    client.must(f"SET statement_timeout {sql}")
    assert other.value("SHOW statement_timeout") == "0"
    assert client.value("SHOW statement_timeout") == shown


def test_an_idle_session_timeout_stays_on_no_backend_in_the_pool(join, observer):
    client = join()
    if client.query("SET idle_session_timeout = '1h'").sqlstates:
        assert client.parameters["server_version"].startswith("13")
        return
    last_query = f"SELECT query FROM pg_stat_activity WHERE pid = {client.backend_pid()}"
    wait_until(lambda: observer.value(last_query) == "", "the backend's reset")
    assert client.value("SHOW idle_session_timeout") == "1h"


def test_a_pinned_client_with_an_idle_session_timeout_leaves_its_backend_idle(join, observer):
    client = join()
    client.query("SET idle_session_timeout = '1h'")  # Unknown to PostgreSQL 13.
    client.must("CREATE TEMP TABLE kept ()")
    last_query = f"SELECT query FROM pg_stat_activity WHERE pid = {client.value(PID)}"
    assert {observer.value(last_query) for _ in range(20)} == {PID}


@pytest.mark.parametrize("at_login", [False, True])
def test_a_backend_that_cannot_take_temp_buffers_is_replaced(join, at_login):
    if not at_login:
        client = join("three")
        client.must("SET temp_buffers = '16MB'")
    others = [join("three") for _ in range(3)]
    for other in others:
        other.must(f"BEGIN; {USE_TEMPORARY_TABLE}")
    for other in others:
        other.must("COMMIT")
    if at_login:
        client = join("three", options="-c temp_buffers=24MB")
    assert client.value("SHOW temp_buffers") == ("24MB" if at_login else "16MB")


@pytest.mark.parametrize("database", ["one", "session"])
@pytest.mark.parametrize(
    "request_",
    [
        query("SET temp_buffers = '16MB'"),
        parse_and_run("", "set session TEMP_BUFFERS to 2048") + SYNC,
        query("SELECT set_config('temp_buffers', '16 MB', false)"),
    ],
    ids=["simple", "extended", "function"],
)
def test_a_strangers_temporary_table_does_not_fix_temp_buffers(join, database, request_):
    with join(database) as other:
        other.must(USE_TEMPORARY_TABLE)
    client = join(database)
    assert not client.exchange(request_).sqlstates
    assert client.value("SHOW temp_buffers") == "16MB"


def test_setting_temp_buffers_costs_no_backend_that_need_not_go(join):
    client = join()
    work = f"SET LOCAL temp_buffers = '16MB'; {USE_TEMPORARY_TABLE}; SELECT pg_backend_pid()"
    pid = client.value(work)
    assert client.query("SET temp_buffers = '16 pages'").sqlstates == ["22023"]
    assert client.value(work) == pid


def test_a_library_that_a_stranger_loaded_refuses_no_login(join):
    join().must(LOAD_TRIGRAMS)
    client = join(options="-c pg_trgm.similarity_threshold=7")
    assert client.value("SHOW pg_trgm.similarity_threshold") == "7"


def test_a_library_that_every_backend_has_refuses_logins_at_no_further_cost(join, observer):
    observer.must("ALTER ROLE replay_guest SET session_preload_libraries = pg_trgm")
    try:
        other, pids = join("guest"), []
        for value in (7, 8):
            other.must("SELECT 1")
            with pytest.raises(AssertionError, match="22023"):
                join("guest", options=f"-c pg_trgm.similarity_threshold={value}")
            pids.append(other.backend_pid())
        assert pids[0] == pids[1]
    finally:
        observer.must("ALTER ROLE replay_guest RESET ALL")


def test_a_reset_in_an_open_batch_is_read_in_the_clients_encoding(differential):
    def conversation(env):
        client = env.client(TimeZone="Asia/Tokyo", client_encoding="LATIN1")
        reset = query("RESET timezone -- caf\udce9 $q$ $q")
        assert not client.exchange(parse_and_run("", "SELECT 1"), reset, SYNC).sqlstates
        client.query("SHOW timezone")

    differential.compare(conversation, environments=["shared"])


def test_a_wrong_value_at_login_costs_no_backend(join, running):
    other = join()
    pid = other.backend_pid()
    other.must(USE_TEMPORARY_TABLE)
    with pytest.raises(AssertionError, match="22023"):
        join(options="-c temp_buffers=plenty")
    assert other.backend_pid() == pid


@pytest.mark.parametrize(
    "sql",
    [
        "SET pg_trgm.similarity_threshold = 0.5; RESET pg_trgm.similarity_threshold",
        "BEGIN; SET pg_trgm.similarity_threshold = 0.5; ROLLBACK",
        "SET plpgsql.extra_warnings = 'all'; RESET ALL",
        "DO $$BEGIN PERFORM current_setting('plpgsql.variable_conflict'); END$$",
        "DO 'BEGIN END'; SET plpgsql.variable_conflict = use_column",
    ],
)
def test_only_what_a_client_has_set_is_replayed(join, sql):
    client, other = join("guest"), join("guest")
    client.query(sql)
    other.must(f"SET work_mem = 99; {LOAD_TRIGRAMS}; DO 'BEGIN END'")
    replies = client.query("SHOW pg_trgm.similarity_threshold; SHOW plpgsql.extra_warnings")
    assert (replies.kinds, replies.rows) == ("TDCTDCZ", [("0.3",), ("none",)])


def test_a_custom_setting_that_was_reset_exists_on_the_next_backend(join, running):
    client = join()
    client.must("SET replay.once = 1; RESET replay.once")
    with Operator(running) as operator:
        operator.must("RECONNECT")
    assert client.value("SHOW replay.once") == ""


def test_a_value_that_a_library_rejects_is_dropped_with_a_warning(join):
    client, other = join(), join()
    client.must("SET pg_trgm.similarity_threshold = 7")
    other.must(LOAD_TRIGRAMS)
    replies = client.query("SHOW pg_trgm.similarity_threshold")
    assert (replies.kinds, replies.value) == ("NTDCZ", "0.3")


@pytest.mark.parametrize("then", ["", "RESET ROLE"])
def test_a_setting_made_under_a_role_is_replayed_under_one(join, observer, then):
    look = "SELECT current_user, current_setting('session_replication_role')"
    client, other = join("clerk"), join("clerk")
    client.must(f"SET ROLE replay_boss; SET session_replication_role = replica; {then}")
    for _ in range(2):
        assert other.must(look).rows == [("replay_clerk", "origin")]
        assert client.must(look).rows == [("replay_clerk" if then else "replay_boss", "replica")]


def test_a_setting_that_only_the_clients_role_can_see_reaches_nobody_else(join):
    client, other = join("clerk"), join("clerk")
    client.must("SET ROLE replay_boss; SET dynamic_library_path = 'mine'")
    assert other.value("SET ROLE replay_boss; SHOW dynamic_library_path") == "$libdir"
    assert client.value("SHOW dynamic_library_path") == "mine"


def test_a_setting_that_its_client_can_no_longer_see_stays_with_it(join, running):
    look = "SET ROLE replay_boss; SHOW dynamic_library_path"
    with join("clerk") as client:
        client.must("SET ROLE replay_boss; SET dynamic_library_path = 'mine'; RESET ROLE")
        with Operator(running) as operator:
            operator.must("RECONNECT")
        assert client.value(look) == "mine"
    with join("clerk") as client:
        client.must("SET ROLE replay_boss; SET dynamic_library_path = 'mine'; RESET ROLE")
    assert join("clerk").value(look) == "$libdir"


def test_no_role_is_taken_for_a_value_given_at_login(join):
    with pytest.raises(AssertionError, match="42501"):
        join("clerk", options="-c session_replication_role=replica")


@pytest.mark.parametrize("sql", ["SELECT", "SET session_replication_role = replica; RESET ROLE"])
def test_a_privilege_that_is_gone_ends_the_session(join, observer, sql):
    client, other = join("clerk"), join("clerk")
    client.must(f"SET ROLE replay_boss; {sql}")
    other.must("SELECT 1")
    observer.must("REVOKE replay_boss FROM replay_clerk")
    client.send(query("SELECT 1"))
    error = client.read_until_closed().error
    observer.must("GRANT replay_boss TO replay_clerk")
    assert (error["S"], error["C"]) == ("FATAL", "42501")
    assert error["M"].startswith("permission denied")
    assert other.value("SELECT current_user") == "replay_clerk"


@pytest.mark.parametrize("at_login", [False, True])
def test_a_setting_whose_object_is_dropped_goes_back_to_its_default(join, observer, at_login):
    observer.must("CREATE TEXT SEARCH CONFIGURATION brief (COPY = simple)")
    setting = {"default_text_search_config": "public.brief"}
    client, other = join(**setting if at_login else {}), join()
    client.must("SET default_text_search_config = 'public.brief'; SET work_mem = '5MB'")
    other.must("SELECT 1")
    observer.must("DROP TEXT SEARCH CONFIGURATION brief")
    replies = client.query("SHOW work_mem")
    (warning,) = replies.of_kind("N")
    assert replies.value == "5MB"
    assert '"default_text_search_config" is back at its default' in warning.fields["M"]
    other.must("SELECT 1")
    assert client.query("RESET ALL").kinds == "CZ"


def test_a_very_large_setting_pins_its_backend_while_it_lasts(join, running):
    def pins():
        with Operator(running) as operator:
            return [row["pinned_by"] for row in operator.show("CLIENTS") if row["pinned_by"]]

    look = "SELECT coalesce(length(current_setting('replay.large', true)), 0)"
    fill = "SELECT length(set_config('replay.large', repeat('x', 16 << 20), false))"
    client, other = join("three"), join("three")
    client.must(fill)
    assert (client.value(look), other.value(look)) == (str(16 << 20), "0")
    assert pins() == ["setting over 4 MB"]
    client.must("RESET replay.large")
    wait_until(lambda: not pins())
    with join() as departing:
        departing.must(fill)
    assert join().value(look) == "0"


@pytest.mark.parametrize("name", [b"caf\xe9", "café".encode(), b"\xff" * 8])
def test_any_bytes_may_name_an_application(postgres, running, name):
    def shown(server, database):
        with Endpoint(server, database) as endpoint:
            client = endpoint.connect(application_name=name.decode(errors="surrogateescape"))
            return client.parameters["application_name"], client.value("SHOW application_name")

    assert shown(running, "one") == shown(postgres, "postgres")


def test_a_backend_lost_while_it_takes_settings_is_replaced(postgres, pooler, connect, observer):
    with Relay(postgres) as relay:
        server = pooler({"one": pool(relay, user=QUICK_LOGIN)})
        client, other = connect("one", server, options="-c work_mem=5MB"), connect("one", server)
        pid = other.backend_pid()
        with relay.delaying(b"work_mem"):
            client.send(parse_and_run("", "SHOW work_mem"), SYNC)
            relay.wait_until_caught()
            observer.must(f"SELECT pg_terminate_backend({pid})")
            wait_until(
                lambda: not observer.must(f"SELECT FROM pg_stat_activity WHERE pid = {pid}").rows
            )
        assert client.replies().value == "5MB"


def test_a_new_backend_lost_while_it_tries_temp_buffers_is_replaced(
    postgres, pooler, connect, observer
):
    with Relay(postgres) as relay:
        server = pooler({"one": pool(relay, user=QUICK_LOGIN)})
        client = connect("one", server)
        with relay.delaying(b"temp_buffers"), Operator(server) as operator:
            client.send(query("SET temp_buffers = '16MB'"))
            relay.wait_until_caught()
            (row,) = operator.show("SERVERS")
            observer.must(f"SELECT pg_terminate_backend({row['server_process_id']})")
            gone = f"SELECT FROM pg_stat_activity WHERE pid = {row['server_process_id']}"
            wait_until(lambda: not observer.must(gone).rows)
        assert client.replies().sqlstates == []
        assert client.value("SHOW temp_buffers") == "16MB"


def test_a_login_check_that_falls_due_takes_no_pinned_backend(postgres, pooler, connect):
    with Relay(postgres) as relay:
        server = pooler({"four": pool(relay, 4, user=QUICK_LOGIN)})
        connect("four", server, options="-c work_mem=7777kB").close()
        with Operator(server) as operator:
            operator.must("RECONNECT")
            with relay.delaying(b"7777"):
                # It is let in on the earlier answer, while its settings are held up.
                client = connect("four", server, options="-c work_mem=7777kB")
                relay.wait_until_caught()
                client.send(query("CREATE TEMP TABLE kept ()"))
                operator.must("RECONNECT")
        assert client.replies().sqlstates == []
        assert client.value("SELECT count(*) FROM kept") == "0"
        client.close()


@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_what_a_login_event_trigger_sets_holds_for_every_client(postgres, observer, pooler, mode):
    if int(observer.value("SHOW server_version_num")) < 170000:
        assert observer.query("SHOW event_triggers").sqlstates == ["42704"]
        return
    database = f"triggered_{mode}"
    observer.must(f"CREATE DATABASE {database}")
    postgres.sql(
        """CREATE FUNCTION region() RETURNS text RETURN set_config('App.Region', 'eu', false);
        CREATE FUNCTION at_login() RETURNS event_trigger LANGUAGE plpgsql AS
            $$BEGIN SET work_mem = '9MB'; SET app.zone = 'a'; PERFORM region(); END$$;
        CREATE EVENT TRIGGER at_login ON login EXECUTE FUNCTION at_login()""",
        database,
    )
    server = pooler({database: pool(postgres, 1, mode, QUICK_LOGIN, server_database=database)})

    def sessions(endpoint):
        look = "SHOW work_mem; SHOW app.zone; SHOW app.region; SHOW lock_timeout"
        for options, sql in [
            ("", "SET lock_timeout = 9; SET app.zone = 'b'"),
            ("-c work_mem=1MB -c lock_timeout=7", "SET TIME ZONE 3"),
            ("", "SELECT pg_advisory_lock(14)"),
            ("", "SELECT 1"),
        ]:
            with Endpoint(endpoint, database) as clients:
                client = clients.connect(options=options)
                yield client.must(look).rows, client.must(sql).kinds, client.must(look).rows

    assert list(sessions(server)) == list(sessions(postgres))
    for _ in range(2):  # The second finds a backend that has exactly its startup values.
        with Endpoint(server, database) as clients:
            client = clients.connect(options="-c work_mem=1024")
            assert client.value("SHOW work_mem") == "9MB"
            client.must("SET work_mem = 1024")
