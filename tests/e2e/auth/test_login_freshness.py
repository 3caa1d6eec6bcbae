"""What a login is told, and whether it is let in, follows the server."""

import itertools
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, free_port
from tests.support import frontend
from tests.support.certificates import Authority
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

LOOKUP = {"query": "SELECT passwd FROM pg_shadow WHERE usename = $1", "user": "postgres"}
# Unlike pg_shadow it lists the roles that may not log in, which leaves refusing them to the server.
ANY_ROLE = {"query": "SELECT rolpassword FROM pg_authid WHERE rolname = $1"}
BARS = {
    "nologin": ("ALTER ROLE {} NOLOGIN", "ALTER ROLE {} LOGIN"),
    "expired": ("ALTER ROLE {} VALID UNTIL '2001-01-01'", "ALTER ROLE {} VALID UNTIL 'infinity'"),
    "limited": ("ALTER ROLE {} CONNECTION LIMIT 0", "ALTER ROLE {} CONNECTION LIMIT -1"),
    "revoked": ("REVOKE CONNECT ON DATABASE {} FROM PUBLIC", "GRANT ALL ON DATABASE {} TO PUBLIC"),
    "shut": ("ALTER DATABASE {} ALLOW_CONNECTIONS off", "ALTER DATABASE {} ALLOW_CONNECTIONS on"),
    "grouped": ("GRANT rejected TO {}", "REVOKE rejected FROM {}"),
}
# Each has a role and a pool of that name. Some have such a database too.
WITH_DATABASE = ("revoked", "shut", "dropped", "doomed")
NAMES = (
    *{*BARS, *WITH_DATABASE},
    *("remade", "defaults", "warned", "busy", "littered", "stormed", "capped", "rotated"),
    *("aged", "aged_password", "triggered", "pair", "unwelcome", "readmitted"),
)
AGED = {
    ("aged", "aged"): "28000",
    ("aged_password", "aged_password"): "28P01",
    ("lookup", "aged_lookup"): "28P01",
}
numbers = itertools.count()


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def server(authority):
    hba = [
        "host all +rejected all reject",
        "host all +checked all scram-sha-256",
    ]
    with ScratchPostgres({"log_connections": "on"}, hba) as started:
        started.sql("CREATE ROLE rejected; CREATE ROLE checked")
        started.sql("".join(map(create_role, NAMES)))
        for name in WITH_DATABASE:
            started.sql(f"CREATE DATABASE {name}")
        authority.secure(started)
        yield started


def create_role(name, password=PASSWORD):
    return (
        "SET password_encryption = 'scram-sha-256';"
        f"CREATE ROLE {name} LOGIN PASSWORD '{password}' IN ROLE checked;"
    )


def pools_of(server):
    def own(name):
        database = name if name in WITH_DATABASE else "postgres"
        size = 2 if name in ("pair", "readmitted") else 1
        keys = {"unwelcome": {"query_wait_timeout": 300}, "readmitted": {"max_db_connections": 2}}
        user = {"username": name}
        return pool(server, size, user=user, server_database=database, **keys.get(name, {}))

    def looked_up(lookup=(), **keys):
        return pool(server, users=[], auth_query=LOOKUP | dict(lookup), **keys)

    return {name: own(name) for name in NAMES} | {
        "admin": pool(server, user={"server_username": "postgres"}),
        "lookup": looked_up(),
        "lookup_for_an_hour": looked_up({"cache_ttl": "1h"}),
        "lookup_doomed": looked_up(server_database="doomed"),
        "lookup_absent": looked_up(server_database="absent"),
        "production": looked_up(ANY_ROLE, server_tls_mode="require", max_db_connections=8),
        "lookup_away": looked_up(server_port=free_port()),
    }


@pytest.fixture(scope="module")
def running(server, module_pooler):
    return module_pooler(pools_of(server), server_tls_mode="disable")


@pytest.fixture(scope="module")
def two_workers(server, module_pooler, authority):
    return module_pooler(pools_of(server), workers=2, tls_mode="allow", **authority.pooler_keys())


@pytest.fixture(scope="module")
def attempt_with_tls(two_workers, authority):
    """Logs in at both workers, and returns the SQLSTATEs that they gave."""
    tls = ssl.create_default_context(cafile=authority.certificate)
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT

    def attempt(user, password=PASSWORD):
        with ExitStack() as cleanup:  # Clients that stay are spread over the workers.
            address = two_workers.host, two_workers.port
            clients = (cleanup.enter_context(WireClient(*address, tls)) for _ in range(6))
            greetings = [client.log_in("production", user, password) for client in clients]
        return {"".join(greeting.sqlstates) for greeting in greetings}

    return attempt


@pytest.fixture(scope="module")
def changes_due(server, running, attempt_with_tls):
    """When changes made behind the poolers' backs must count. Tests share the one wait."""
    server.sql("".join(map(create_role, ("aged_lookup", "tls_barred", "tls_gone", "tls_rotated"))))
    for name in ("tls_barred", "tls_gone", "tls_rotated"):
        at_both = f"usename = '{name}'"
        wait_until(
            lambda n=name, c=at_both: attempt_with_tls(n) == {""} and sessions(server, c) > 1
        )
    for login in (*AGED, ("lookup_for_an_hour", "aged_lookup")):
        with WireClient(running.host, running.port) as client:
            assert not client.log_in(*login, PASSWORD).sqlstates
    server.sql(
        "ALTER ROLE aged NOLOGIN; ALTER ROLE tls_barred NOLOGIN; DROP ROLE tls_gone;"
        + ";".join(set_password(n, "new") for n in ("aged_password", "aged_lookup", "tls_rotated"))
    )
    return time.monotonic() + 5


@pytest.fixture
def log_in(running):
    with ExitStack() as cleanup:

        def open_client(database, user=None, password=PASSWORD, at=running, **parameters):
            client = cleanup.enter_context(WireClient(at.host, at.port))
            client.log_in(database, user or database, password, **parameters)
            return client

        yield open_client


@pytest.fixture
def through_us(log_in):
    return log_in("admin", USER).must


@pytest.fixture
def looked_up_role(server):
    name = f"looked_up_{next(numbers)}"
    server.sql(create_role(name))
    return name


def set_password(name, password):
    return f"SET password_encryption = 'scram-sha-256'; ALTER ROLE {name} PASSWORD '{password}'"


def refusal(client):
    errors = client.greeting.sqlstates and client.greeting.error
    return errors and (errors["S"], errors["C"], errors["M"])


def sessions(server, condition):
    return int(server.sql(f"SELECT count(*) FROM pg_stat_activity WHERE {condition}"))


def logins_at(server, name):
    return server.log_path.read_text().count(f"connection authorized: user={name} ")


@pytest.mark.parametrize("name", BARS)
def test_a_barred_role_is_refused_in_the_words_of_the_server(server, log_in, through_us, name):
    bar, lift = (each.format(name) for each in BARS[name])
    earlier = log_in(name)
    if name == "grouped":  # The trial login takes the only backend's place.
        earlier.close()
    through_us(bar)
    direct = log_in(name if name in WITH_DATABASE else "postgres", name, at=server)
    assert refusal(log_in(name)) == refusal(direct) != []
    assert earlier.closed or earlier.value("SELECT 1") == "1"
    through_us(lift)
    assert log_in(name).value("SELECT current_user") == name


def holds_by(deadline, condition):
    while True:
        began = time.monotonic()
        if condition():
            return True
        if began >= deadline:
            return False
        time.sleep(0.1)


def test_changes_behind_our_back_count_within_five_seconds(log_in, changes_due):
    def sqlstates(login):
        with log_in(*login) as client:
            return client.greeting.sqlstates

    for login, sqlstate in AGED.items():
        assert holds_by(changes_due, lambda at=login, due=sqlstate: sqlstates(at) == [due]), login
    assert log_in("lookup", "aged_lookup", "new").value("SELECT 1") == "1"
    assert log_in("lookup_for_an_hour", "aged_lookup").greeting.of_kind("R")[-1].body == bytes(4)


def test_they_do_with_tls_auth_query_a_cap_and_two_workers(server, attempt_with_tls, changes_due):
    for name, sqlstate in {
        "tls_barred": "28000",
        "tls_gone": "28P01",
        "tls_rotated": "28P01",
    }.items():
        assert holds_by(changes_due, lambda n=name, due=sqlstate: attempt_with_tls(n) == {due}), (
            name
        )
    assert attempt_with_tls("tls_rotated", "new") == {""}
    before = logins_at(server, "tls_rotated")
    assert [attempt_with_tls("tls_rotated", "new") for _ in range(4)] == [{""}] * 4
    assert logins_at(server, "tls_rotated") == before
    encrypted = "usename = 'tls_rotated' AND pid IN (SELECT pid FROM pg_stat_ssl WHERE ssl)"
    assert sessions(server, encrypted) == sessions(server, "usename = 'tls_rotated'") > 0


def test_a_password_changed_through_us_counts_at_once(log_in, through_us, looked_up_role):
    for login in (("rotated", "rotated"), ("lookup", looked_up_role)):
        log_in(*login)
        through_us(set_password(login[1], "new"))
        assert log_in(*login).greeting.sqlstates == ["28P01"]
    assert log_in("lookup", looked_up_role, "new").value("SELECT 1") == "1"


def test_refused_logins_leave_connected_clients_their_backends(log_in, through_us):
    earlier, other = log_in("pair"), log_in("pair")
    for step in (WireClient.hold_backend, WireClient.settle):
        step(earlier), step(other)
    through_us(set_password("pair", "new"))
    assert [log_in("pair").greeting.sqlstates for _ in range(4)] == [["28P01"]] * 4
    assert earlier.value("SELECT 1") == "1"
    through_us(set_password("pair", PASSWORD))
    assert log_in("pair").value("SELECT 1") == "1"


def test_with_no_client_connected_a_trial_stays_under_the_cap(server, log_in, through_us):
    holders = [log_in("readmitted"), log_in("readmitted")]
    for step in (WireClient.hold_backend, WireClient.settle, WireClient.close):
        step(holders[0]), step(holders[1])
    through_us(set_password("readmitted", "new"))
    assert log_in("readmitted").greeting.sqlstates == ["28P01"]
    left = int(server.sql("SELECT pid FROM pg_stat_activity WHERE usename = 'readmitted'"))
    through_us(set_password("readmitted", PASSWORD))
    assert log_in("readmitted").value("SELECT 1") == "1"
    assert not sessions(server, f"pid = {left}")


def test_a_role_that_is_dropped_and_made_again_gets_new_backends(server, log_in, through_us):
    log_in("remade")
    through_us(f"DROP ROLE remade; {create_role('remade')} CREATE TABLE owned ()")
    through_us("ALTER TABLE owned OWNER TO remade")
    log_in("remade").must("TABLE owned")
    through_us("DROP TABLE owned; DROP ROLE remade")
    assert refusal(log_in("remade")) == refusal(log_in("postgres", "remade", at=server)) != []


def test_new_defaults_reach_new_clients(server, running, log_in, through_us):
    log_in("defaults")
    through_us("ALTER ROLE defaults SET timezone = 'Asia/Tokyo'")
    assert log_in("defaults").parameters["TimeZone"] == "Asia/Tokyo"
    through_us("ALTER ROLE defaults SET work_mem = '7MB'")
    assert log_in("defaults").value("SHOW work_mem") == "7MB"
    server.sql("ALTER SYSTEM SET IntervalStyle = iso_8601; SELECT pg_reload_conf()")
    wait_until(lambda: server.sql("SHOW IntervalStyle") == "iso_8601")
    through_us("GRANT checked TO defaults")
    assert log_in("defaults").parameters["IntervalStyle"] == "iso_8601"


def test_every_login_gets_the_warnings_of_a_direct_one(server, log_in):
    server.sql("ALTER ROLE warned SET default_text_search_config = 'absent'")
    direct = log_in("postgres", "warned", at=server).greeting.of_kind("N")
    assert direct
    assert [log_in("warned").greeting.of_kind("N") for _ in range(2)] == [direct] * 2


def test_a_reloaded_pg_hba_is_tried_within_the_pool_size(server, log_in, through_us):
    server.sql("ALTER ROLE capped CONNECTION LIMIT 1")
    log_in("capped")
    hba = Path(server.sql("SHOW hba_file"))
    rules = hba.read_text()
    for extra, sqlstates in (("", []), ("host all capped all reject\n", ["28000"]), ("", [])):
        hba.write_text(extra + rules)
        before = server.sql("SELECT pg_conf_load_time(), pg_reload_conf()").partition("|")[0]
        wait_until(lambda then=before: server.sql("SELECT pg_conf_load_time()") != then)
        through_us("GRANT checked TO capped")
        assert log_in("capped").greeting.sqlstates == sqlstates
    assert 'too many connections for role "capped"' not in server.log_path.read_text()


def test_a_login_does_not_wait_for_a_busy_or_paused_pool(running, log_in, through_us):
    holder, console = log_in("busy"), Operator(running)
    holder.hold_backend()
    through_us("GRANT checked TO busy")
    patient = log_in("busy")
    patient.send(frontend.query("SELECT 1"))
    holder.settle()
    assert patient.replies().value == "1"

    console.must("PAUSE busy")
    console.must("RECONNECT busy")
    paused = log_in("busy")
    console.must("RESUME busy")
    assert paused.value("SELECT 1") == "1"

    holder.hold_backend()
    through_us("ALTER ROLE busy NOLOGIN")
    barred = log_in("busy")
    barred.send(frontend.query("SELECT 1"))
    holder.settle()
    assert barred.read_until_closed().sqlstates == ["28000"]
    assert patient.value("SELECT 1") == "1"


def test_the_check_does_not_depend_on_what_a_client_left(server, log_in, through_us):
    server.sql(
        "CREATE SCHEMA traps; GRANT ALL ON SCHEMA traps TO PUBLIC;"
        "CREATE FUNCTION traps.never(oid, oid) RETURNS bool AS 'SELECT false' LANGUAGE sql;"
        "CREATE OPERATOR traps.= (FUNCTION = traps.never, LEFTARG = oid, RIGHTARG = oid)"
    )
    litterer = log_in("littered")
    pid = litterer.backend_pid()
    litterer.must(
        "SET ROLE checked; SET search_path = traps, pg_catalog; SET DateStyle = German;"
        "SET default_transaction_isolation = serializable; SET quote_all_identifiers = on;"
        "SET client_encoding = LATIN1; SET statement_timeout = 1"
    )
    through_us("GRANT checked TO littered")
    assert log_in("littered").backend_pid() == pid


def test_a_storm_of_logins_shares_one_question(server, log_in, through_us):
    def storm():
        with ThreadPoolExecutor(8) as threads:
            return list(threads.map(lambda _: refusal(log_in("stormed")), range(24)))

    server.sql("ALTER ROLE stormed SET log_statement = 'all'")
    log_in("stormed")
    through_us("GRANT checked TO stormed")
    assert not any(storm())
    assert server.log_path.read_text().count("pg_db_role_setting") == 2
    assert logins_at(server, "stormed") == 1
    through_us("ALTER ROLE stormed NOLOGIN")
    assert all(storm())
    assert logins_at(server, "stormed") <= 6


def test_a_login_trigger_has_its_say(server, log_in, through_us):
    log_in("triggered")
    has_triggers = int(server.sql("SHOW server_version_num")) >= 170000
    through_us(
        "CREATE FUNCTION bar() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN"
        " IF session_user = 'triggered' THEN RAISE 'not today'; END IF; END$$;"
        f"CREATE EVENT TRIGGER bar ON {'login' if has_triggers else 'sql_drop'}"
        " EXECUTE FUNCTION bar()"
    )
    seen = refusal(log_in("triggered")), refusal(log_in("postgres", "triggered", at=server))
    through_us("DROP EVENT TRIGGER bar")
    assert seen == (("FATAL", "P0001", "not today") if has_triggers else [],) * 2


def test_a_dropped_database_is_refused(server, log_in):
    earlier = log_in("dropped")
    server.sql("DROP DATABASE dropped WITH (FORCE)")
    expected = ("FATAL", "3D000", 'database "dropped" does not exist')
    assert refusal(log_in("dropped")) == expected
    earlier.send(frontend.query("SELECT 1"))
    assert earlier.read_until_closed().sqlstates == ["3D000"]
    server.sql("CREATE DATABASE dropped")
    assert log_in("dropped").value("SELECT 1") == "1"


def test_clients_of_an_old_password_are_told_to_log_in_again(
    server, running, log_in, looked_up_role
):
    client = log_in("lookup", looked_up_role)
    server.sql(set_password(looked_up_role, "new"))
    Operator(running).must("RECONNECT lookup")
    client.send(frontend.query("SELECT 1"))
    error = client.read_until_closed().error
    assert (error["S"], error["C"]) == ("FATAL", "28P01")
    assert error["M"].startswith("password authentication failed")
    assert log_in("lookup", looked_up_role, "new").value("SELECT 1") == "1"


@pytest.mark.parametrize("command", ["PAUSE", "RECONNECT"])
def test_lookup_connections_close_with_the_backends(
    server, running, log_in, looked_up_role, command
):
    log_in("lookup_doomed", looked_up_role)
    lookups = "application_name = 'pgbaton auth_query' AND datname = 'doomed'"
    Operator(running).must(f"{command} lookup_doomed")
    wait_until(lambda: not sessions(server, lookups), patience=1)
    Operator(running).must("RESUME lookup_doomed")


def test_a_connection_limit_is_told_in_the_words_of_the_server(server, log_in):
    server.sql("ALTER ROLE unwelcome CONNECTION LIMIT 0")
    assert refusal(log_in("unwelcome")) == refusal(log_in("postgres", "unwelcome", at=server)) != []


def test_a_storm_of_refused_lookups_stays_away_from_the_server(
    server, log_in, through_us, looked_up_role
):
    began = time.monotonic()
    for _ in range(20):
        assert log_in("lookup_absent", looked_up_role).greeting.sqlstates == ["3D000"]
    allowed = 3 + (time.monotonic() - began)
    assert server.log_path.read_text().count('database "absent" does not exist') <= allowed
    through_us("CREATE DATABASE absent")
    assert log_in("lookup_absent", looked_up_role).value("SELECT 1") == "1"


def test_a_lookup_says_that_the_server_is_away(log_in):
    _, sqlstate, text = refusal(log_in("lookup_away", "anyone"))
    assert (sqlstate, text.startswith("PostgreSQL cannot be reached")) == ("08006", True)


@pytest.mark.parametrize("one_user", [True, False])
def test_a_flush_reaches_every_worker(server, two_workers, log_in, looked_up_role, one_user):
    def attempts(password):
        login = "lookup_for_an_hour", looked_up_role, password, two_workers
        return [log_in(*login).greeting.sqlstates for _ in range(6)]

    assert attempts(PASSWORD) == [[]] * 6
    server.sql(set_password(looked_up_role, "new"))
    Operator(two_workers).must(f"FLUSH LOGINS {looked_up_role * one_user}")
    assert attempts("new") == [[]] * 6


def test_a_drop_through_us_closes_our_connections_first(
    running, two_workers, log_in, looked_up_role
):
    Operator(running).must("RECONNECT")
    for _ in range(4):
        log_in("doomed", at=two_workers).must("SELECT 1")
        log_in("lookup_doomed", looked_up_role, at=two_workers).must("SELECT 1")
    admin = log_in("admin", USER, at=two_workers)
    admin.must("CREATE DATABASE copied TEMPLATE = doomed")
    log_in("doomed", at=two_workers).must("SELECT 1")
    admin.must('ALTER DATABASE "doomed" RENAME TO spared')
    admin.must("ALTER DATABASE spared RENAME TO doomed")
    log_in("doomed", at=two_workers).must("SELECT 1")
    admin.must("DROP DATABASE IF EXISTS doomed")
    for database, user in [("doomed", "doomed"), ("lookup_doomed", looked_up_role)] * 3:
        assert log_in(database, user, at=two_workers).greeting.sqlstates == ["3D000"]
    admin.must("ALTER DATABASE copied RENAME TO doomed")


def test_a_promotion_and_a_demotion_are_reported(pooler, log_in):
    with ScratchPostgres() as server:
        running = pooler({"db": pool(server, 2, user={"server_username": "postgres"})})

        def is_standby():
            client = log_in("db", USER, at=running)
            return client.parameters.get("in_hot_standby") or client.value(
                "SHOW transaction_read_only"  # As libpq asks before PostgreSQL 14.
            )

        assert is_standby() == "off"
        Path(server.sql("SHOW data_directory"), "standby.signal").touch()
        server.restart()
        assert is_standby() == "on"
        server.sql("SELECT pg_promote()")
        log_in("db", USER, at=running).query("GRANT nobody TO nobody")
        assert is_standby() == "off"
