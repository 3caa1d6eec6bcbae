"""State that cannot move keeps its backend, and never reaches another client."""

from urllib.request import urlopen

import pytest
from prometheus_client.parser import text_string_to_metric_families

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support import frontend
from tests.support.console import Operator
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.pooler import pool
from tests.support.replaying import replay
from tests.support.waiting import wait_until

pytestmark = pytest.mark.every_postgres

# By reason: what makes the pin, what needs it, and what ends it.
PINS = {
    "temporary object": ("CREATE TEMP TABLE mine (n int)", "TABLE mine", "DROP TABLE mine"),
    "advisory lock": (
        "SELECT pg_advisory_lock(61)",
        "SELECT 1 / count(*) FROM pg_locks WHERE objid = 61 AND pid = pg_backend_pid()",
        "SELECT pg_advisory_unlock(61)",
    ),
    "LISTEN": ("LISTEN news", "SELECT 1 / count(*) FROM pg_listening_channels()", "UNLISTEN news"),
    "held cursor": ("DECLARE kept CURSOR WITH HOLD FOR SELECT 1", "FETCH kept", "CLOSE kept"),
    "SQL PREPARE": ("PREPARE mine AS SELECT 1", "EXECUTE mine", "DEALLOCATE mine"),
}
STATE = """SELECT current_user, current_setting('work_mem'),
    (SELECT count(*) FROM pg_class WHERE relnamespace = pg_my_temp_schema()),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
    (SELECT count(*) FROM pg_listening_channels()), (SELECT count(*) FROM pg_cursors),
    (SELECT count(*) FROM pg_prepared_statements WHERE from_sql)"""

each_pin = pytest.mark.parametrize("reason", PINS)


def simple(client, sql):
    return client.query(sql)


def extended(client, sql):
    return client.exchange(frontend.parse_and_run("", sql), frontend.SYNC)


both_protocols = pytest.mark.parametrize("run", [simple, extended])


@pytest.fixture(scope="module")
def web_port():
    return free_port()


@pytest.fixture(scope="module")
def running(postgres, module_pooler, observer, web_port, tmp_path_factory):
    observer.must(
        """CREATE SCHEMA pins; CREATE SEQUENCE pins.ids;
        CREATE FUNCTION pins.run(command text) RETURNS void LANGUAGE plpgsql
            AS 'BEGIN EXECUTE command; END';
        CREATE FUNCTION pins.latest() RETURNS bigint LANGUAGE sql AS 'SELECT lastval()'"""
    )

    def sized(size, **keys):
        return pool(postgres, size, user=QUICK_LOGIN, **keys)

    pools = {
        "one": sized(1),
        "two": sized(2),
        "counted": sized(2, startup_parameters={"App.Zone": "b"}),
        "strict": sized(1, session_state="strict"),
        "off": sized(1, session_state="off"),
        "unclean": sized(1, session_state="off", cleanup_server_connections=False),
    }
    pools |= {f"ids_{run}_{n}": sized(1) for run in ("simple", "extended") for n in range(5)}
    yield module_pooler(
        pools,
        web={"enabled": True, "port": web_port},
        pooler_check_query="SELECT 'alive'",
        trace_dir=str(tmp_path_factory.mktemp("pin_traces")),
        startup_parameters={"app.zone": "a", "app.region": "eu"},
    )
    observer.must("DROP SCHEMA pins CASCADE")


@pytest.fixture(scope="module")
def operator(running):
    with Operator(running) as console:
        yield console


@pytest.fixture
def join(running, operator):
    clients = []

    def open_client(database):
        clients.append(Endpoint(running, database).connect())
        return clients[-1]

    yield open_client
    for client in clients:
        client.close()
    wait_until(
        lambda: not operator.show("CLIENTS") and not operator.show("SERVERS", state="active")
    )


@pytest.fixture
def await_pins(operator):
    """State is read back after the client has its reply, so the console may lag."""

    def pins():
        return [row["pinned_by"] for row in operator.show("CLIENTS") if row["pinned_by"]]

    return lambda *wanted: wait_until(lambda: pins() == list(wanted), f"the pins {wanted}")


@both_protocols
@each_pin
def test_a_pin_lasts_as_long_as_its_state(join, await_pins, observer, run, reason):
    make, use, end = PINS[reason]
    owner, other = join("two"), join("two")
    assert not run(owner, make).sqlstates
    await_pins(reason)
    assert other.hold_backend() != owner.backend_pid()
    assert other.must(STATE).rows == observer.must(STATE).rows
    assert not run(owner, use).sqlstates
    assert not run(owner, end).sqlstates
    await_pins()
    assert join("two").value("SELECT 1") == "1"


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT pg_advisory_xact_lock(61)",
        "CREATE TEMP TABLE mine (n int) ON COMMIT DROP",
        "BEGIN; LISTEN news; CREATE TEMP TABLE mine (n int); ROLLBACK",
        "BEGIN; DECLARE brief CURSOR FOR SELECT 1; COMMIT",
        "SELECT 'pg_advisory_lock(61)' /* LISTEN news */",
    ],
)
def test_state_that_ends_with_the_transaction_pins_nothing(join, sql):
    join("one").must(sql)
    assert join("one").value("SELECT 1") == "1"


def test_a_temporary_table_made_by_explain_pins(join, await_pins):
    join("one").must("EXPLAIN ANALYZE CREATE TEMP TABLE mine AS SELECT 1")
    await_pins("temporary object")


def test_a_replication_origin_reaches_no_other_client(join, observer):
    observer.must("SELECT pg_replication_origin_create('pins')")
    with join("one") as owner:
        owner.must("SELECT pg_replication_origin_session_setup('pins')")
    assert join("one").value("SELECT pg_replication_origin_session_is_setup()") == "f"


def test_a_lock_taken_twice_pins_until_the_second_unlock(join, await_pins):
    make, use, end = PINS["advisory lock"]
    owner = join("one")
    for sql in (make, make, end, use):
        owner.must(sql)
    await_pins("advisory lock")
    owner.must(end)
    await_pins()


@both_protocols
def test_discard_all_ends_every_pin(join, await_pins, run):
    owner = join("one")
    for make, _, _ in PINS.values():
        owner.must(make)
    await_pins(", ".join(PINS))
    assert not run(owner, "DISCARD ALL").sqlstates
    await_pins()


def test_notifications_reach_an_idle_listener(join, await_pins):
    listener, sender = join("two"), join("two")
    listener.must("LISTEN news")
    for payload in ("first", "second"):
        assert "A" not in sender.must(f"NOTIFY news, '{payload}'").kinds
        assert listener.read().body[4:] == frontend.strings("news", payload)
    await_pins("LISTEN")


@each_pin
@pytest.mark.parametrize(
    "steps", [["{}"], ["BEGIN", "{}"], ["{}", "BEGIN; SET work_mem = 77", "SELECT 1 / 0"]]
)
def test_a_departed_clients_backend_equals_a_fresh_login(join, observer, reason, steps):
    owner = join("one")
    pid = owner.backend_pid()
    for step in steps:
        owner.query(step.format(PINS[reason][0]))
    owner.close()
    heir = join("one")
    assert heir.must(STATE).rows == observer.must(STATE).rows
    assert heir.backend_pid() == pid


@pytest.mark.parametrize(
    ("reason", "reset"), [("LISTEN", "UNLISTEN *"), ("temporary object", "DISCARD TEMP")]
)
def test_only_what_is_dirty_is_reset(join, await_pins, observer, reason, reset):
    owner = join("one")
    last_query = f"SELECT query FROM pg_stat_activity WHERE pid = {owner.backend_pid()}"
    owner.must(PINS[reason][0])
    await_pins(reason)
    owner.close()
    wait_until(lambda: observer.value(last_query) == reset)


def test_a_backend_that_no_reset_cleans_is_closed(join, await_pins):
    owner = join("one")
    pid = owner.backend_pid()
    owner.must("SELECT setseed(0.5)")
    await_pins("untracked state")
    owner.close()
    assert join("one").backend_pid() != pid


@both_protocols
@each_pin
def test_a_certain_pin_over_the_cap_is_refused_before_it_runs(
    join, await_pins, observer, run, reason
):
    first, second = join("two"), join("two")
    first.must("LISTEN other")
    await_pins("LISTEN")
    error = run(second, PINS[reason][0]).error
    assert (error["S"], error["C"]) == ("ERROR", "53400")
    assert "max_pinned_backends=1" in error["M"]
    assert second.must(STATE).rows == observer.must(STATE).rows
    first.must("UNLISTEN other")
    await_pins()
    assert not run(second, PINS[reason][0]).sqlstates


def test_a_pin_found_afterwards_over_the_cap_ends_the_session(join, await_pins, observer):
    first, second = join("two"), join("two")
    first.must("LISTEN other")
    await_pins("LISTEN")
    second.must("DO 'BEGIN CREATE TEMP TABLE mine (n int); END'")
    error = second.read_until_closed().error
    assert (error["S"], error["C"]) == ("FATAL", "53400")
    assert join("two").must(STATE).rows == observer.must(STATE).rows
    await_pins("LISTEN")


def test_pins_show_in_metrics_logs_and_traces(join, await_pins, running, operator, web_port):
    owner, refused = join("counted"), join("counted")
    owner.must("LISTEN news")
    await_pins("LISTEN")
    assert refused.query("LISTEN news").sqlstates == ["53400"]
    with urlopen(f"http://127.0.0.1:{web_port}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
    found = {
        (sample.name.removeprefix("pgbaton_pool_"), sample.labels.get("reason")): sample.value
        for family in families
        for sample in family.samples
        if sample.labels.get("database") == "counted"
    }
    assert found["pinned_servers", None] == found["pins_refused_total", None] == 1
    assert (found["pins", "LISTEN"], found["pins", "held cursor"]) == (1, 0)

    (row,) = operator.show("CLIENTS", pinned_by="LISTEN")
    owner.must("UNLISTEN *")
    for change in ("pinned to its backend by: LISTEN", "no longer pinned"):
        line = f"{row['client_id']}] {change}"
        wait_until(lambda line=line: line in running.log)
    path = operator.must("TRACE DUMP").rows[0][0]
    story = replay(path, "--explain", row["client_id"].removeprefix("#c")).stdout
    assert "It is pinned to its connection by: LISTEN." in story
    assert "It is no longer pinned." in story


def test_check_queries_are_counted_by_who_answered(join, web_port):
    client = join("counted")
    assert [client.value("SELECT 'alive'") for _ in range(3)] == ["alive"] * 3
    with urlopen(f"http://127.0.0.1:{web_port}/metrics") as page:
        lines = page.read().decode().splitlines()
    assert "pg_doorman_pooler_check_query_backend_total 1.0" in lines
    assert "pg_doorman_pooler_check_query_cache_total 2.0" in lines


def test_the_console_shows_startup_parameters_and_their_source(join, operator):
    rows = operator.show("STARTUP_PARAMETERS", database="counted", user="app", state="applied")
    assert [(row["parameter"], row["value"], row["source"]) for row in rows] == [
        ("app.region", "eu", "general"),
        ("app.zone", "b", "pool"),
    ]
    assert join("counted").value("SHOW app.zone") == "b"


@both_protocols
@pytest.mark.parametrize("reason", ["temporary object", "advisory lock", "LISTEN"])
def test_strict_mode_sees_a_pin_made_in_a_function(join, await_pins, run, reason):
    make, use, end = PINS[reason]
    owner = join("strict")
    assert not run(owner, f"SELECT pins.run('{make}')").sqlstates
    await_pins(reason)
    owner.must(use)
    assert not run(owner, f"SELECT pins.run('{end}')").sqlstates
    await_pins()


def test_strict_mode_keeps_a_functions_settings_from_other_clients(join, observer):
    owner, other = join("strict"), join("strict")
    owner.must("SELECT pins.run('SET work_mem = 77; SET app.tenant = 7')")
    assert other.must(STATE).rows == observer.must(STATE).rows
    assert not other.value("SELECT current_setting('app.tenant', true)")
    assert owner.value("SHOW work_mem") == "77kB"


def test_off_mode_pins_nothing_and_resets_settings(join, observer):
    owner, other = join("off"), join("off")
    owner.must("SET work_mem = 77; SET TimeZone = 'Asia/Tokyo'; PREPARE classic AS SELECT 1")
    for show in ("SHOW work_mem", "SHOW TimeZone"):
        assert other.value(show) == observer.value(show)
    assert owner.value("SHOW TimeZone") == "Asia/Tokyo"


def test_without_clean_up_settings_stay_on_the_backend(join):
    owner, other = join("unclean"), join("unclean")
    owner.must("SET work_mem = 77")
    assert other.value("SHOW work_mem") == "77kB"


@both_protocols
@pytest.mark.parametrize(
    ("number", "before", "read"),
    [
        (0, None, "SELECT currval('pins.ids')"),
        (1, "BEGIN", "SELECT lastval()"),
        (2, "SELECT 1", "SELECT lastval()"),
        (3, "LISTEN news", "SELECT lastval()"),
    ],
)
def test_a_sequences_last_value_never_comes_from_another_client(join, run, number, before, read):
    database = f"ids_{run.__name__}_{number}"  # The first use in a pool takes a path of its own.
    for _ in range(2):
        writer, reader = join(database), join(database)
        writer.must("SELECT nextval('pins.ids')")
        if before:
            run(reader, before)
        assert run(reader, read).sqlstates == ["55000"]
        reader.settle()
        own = run(reader, "SELECT nextval('pins.ids')").value
        assert run(reader, read).value == own
        reader.close()


@both_protocols
def test_a_transaction_keeps_its_own_sequence_value_on_a_used_backend(join, run):
    writer, reader = (join(f"ids_{run.__name__}_4") for _ in range(2))
    writer.must("SELECT nextval('pins.ids')")
    reader.query("BEGIN; SELECT 1 / 0")
    assert run(reader, "SELECT lastval()").sqlstates == ["25P02"]
    reader.must("ROLLBACK; BEGIN")
    own = run(reader, "SELECT nextval('pins.ids')").value
    assert run(reader, "SELECT lastval()").value == own


def test_strict_mode_guards_a_sequence_read_in_a_function(join):
    writer, reader = join("strict"), join("strict")
    writer.must("SELECT nextval('pins.ids')")
    assert reader.query("SELECT pins.latest()").sqlstates == ["55000"]
