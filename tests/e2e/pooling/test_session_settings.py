"""Settings follow their client from backend to backend, and reach nobody else."""

import pytest

from tests.support.frontend import SYNC, message, parse, parse_and_run, query, run
from tests.support.pooler import pool

ROLES = """DO $$ BEGIN
    CREATE ROLE settings_reader; CREATE ROLE "Settings ' Writer";
    GRANT "Settings ' Writer" TO settings_reader;
EXCEPTION WHEN duplicate_object THEN END $$"""
WATCHED = (
    "work_mem search_path TimeZone DateStyle application_name client_encoding xmloption role"
    " statement_timeout extra_float_digits default_transaction_isolation app.tenant"
    " default_transaction_read_only standard_conforming_strings session_authorization"
)
# A custom name that a backend has once seen reads as empty there, no longer as null.
LOOK = "SELECT current_user, " + ", ".join(
    f"coalesce(current_setting('{name}', true), '')" for name in WATCHED.split()
)
STARTUP = {
    "application_name": "it's mine",
    "TimeZone": "Asia/Tokyo",
    "extra_float_digits": "2",
    "search_path": '"A b", public',
    "options": r"-c work_mem=7MB --statement-timeout=50s -capp.tenant=a\ b -c DateStyle=German",
}
CHANGE_ALL = (
    "SET work_mem = '9MB'; SET TIME ZONE 'Europe/Rome'; SET app.tenant = 'changed';"
    " SET search_path = other; SET application_name = changed; SET DateStyle = SQL"
)
PROTOCOLS = {"simple": query, "extended": lambda sql: parse_and_run("", sql) + SYNC}

CHANGES = {
    "spellings": [
        "SET work_mem = '5MB'",
        "set SESSION Work_Mem to 6000",
        '/* a /* nested */ one */ -- and a line\n SET "work_mem" TO "8MB"',
        "SET TIME ZONE 'Europe/Rome'",
        "SET TIME ZONE INTERVAL '-03:30' HOUR TO MINUTE",
        "SET TIME ZONE 5",
        "SET SCHEMA 'a, b'",
        """SET search_path = "$user", 'It''s', public""",
        "SET NAMES 'LATIN1'",
        "UPDATE pg_settings SET setting = '3' WHERE name = 'extra_float_digits'",
        "SET XML OPTION DOCUMENT",
        "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY",
        "SET standard_conforming_strings = off",
        "SELECT pg_catalog.set_config('search_path', '', false)",
    ],
    "custom names": [
        "SET app.tenant = 'a'",
        "RESET app.tenant",
        'SET "App" . "Tenant" = b',
        "SELECT set_config('app.' || 'tenant', 'c', true)",
        "DO $$ BEGIN SET app.tenant = 'd'; END $$",
        "SET app.tenant TO DEFAULT",
    ],
    "roles": [
        "SET ROLE settings_reader",
        "RESET ALL",
        "SET ROLE NONE",
        "SET track_activities = off",
        "SET SESSION AUTHORIZATION settings_reader",
        """SET ROLE "Settings ' Writer\"""",
        "SET work_mem = '5MB'",
        "RESET ROLE",
        "SET SESSION SESSION AUTHORIZATION DEFAULT",
        "SELECT set_config('role', 'settings_reader', false)",
        "RESET SESSION AUTHORIZATION",
        "SET ROLE settings_reader",
        "DISCARD ALL",
    ],
}
RESETS = [
    "RESET work_mem",
    "reset APP.tenant -- a comment",
    "RESET search_path;",
    "RESET TIME ZONE",
    "SET TIME ZONE LOCAL",
    "SET SESSION DateStyle TO DEFAULT",
    "SET application_name = DEFAULT",
    "RESET ALL",
    "DISCARD ALL",
]
TRANSACTIONS = [
    ["BEGIN", "SELECT 1", "SET app.tenant = 'v'", "COMMIT"],
    ["BEGIN", "SET work_mem = '5MB'", "SET ROLE settings_reader", "ROLLBACK"],
    ["BEGIN", "SET LOCAL work_mem = '5MB'", "SET TRANSACTION READ ONLY", "COMMIT"],
    ["BEGIN", "SET app.tenant = a", "SAVEPOINT s", "RESET ALL", "ROLLBACK TO s", "COMMIT"],
    ["BEGIN", "SET TIME ZONE 3", "SELECT 1 / 0", "RESET ALL", "COMMIT"],
    ["BEGIN", "SET LOCAL work_mem TO DEFAULT", "RESET TimeZone", "COMMIT AND CHAIN", "ROLLBACK"],
    ["BEGIN", "RESET ALL", "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "COMMIT"],
    ["BEGIN", "DISCARD ALL", "ROLLBACK"],
]
STRINGS = [
    "RESET work_mem; SHOW work_mem; RESET ALL; SHOW search_path; SET work_mem = '2MB'",
    "SELECT 'é'; RESET ALL; SELECT missing",
    "RESET ALL; SELEC",
    "RESET ALL; SELECT 1 / 0",
    ";; RESET TimeZone;; COMMIT; RESET work_mem; SELECT 1 / 0",
    r"SELECT '\'; RESET work_mem",
    "SELECT 1; DISCARD ALL",
    "BEGIN; CREATE PROCEDURE public.p() BEGIN ATOMIC SELECT 1; END;"
    " RESET timezone; SELECT 42; ROLLBACK",
    "BEGIN; CREATE TABLE public.r ();"
    " CREATE RULE r AS ON INSERT TO public.r DO (NOTIFY a; NOTIFY b);"
    " RESET ALL; SELECT 42; ROLLBACK",
]
HOSTILE_VALUES = ["'; SET ROLE settings_reader; --", "\\'", '$$\n\t"', "é☃", "", "%s", "x" * 9000]


def look_around(env, client):
    """The client keeps its settings on another backend, and a newcomer has none of them."""
    env.disturb()
    client.must(LOOK)
    with env.client() as newcomer:
        newcomer.must(LOOK)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_follows_its_client_only(differential, kind, protocol):
    def conversation(env):
        client, other = env.client(), env.client()
        for sql in CHANGES[kind]:
            assert not client.exchange(PROTOCOLS[protocol](sql)).sqlstates
            other.must(LOOK)
            env.disturb()
            client.must(LOOK)

    differential.compare(conversation, ROLES, environments=["shared", "moving"])


def compare_scripts(differential, scripts, protocol="simple", **startup):
    def conversation(env):
        client, other = env.client(**startup), env.client()
        client.must(LOOK)
        for script in scripts:
            client.must(CHANGE_ALL)
            for sql in script:
                client.exchange(PROTOCOLS[protocol](sql))
                client.query(LOOK)
            other.must(LOOK)
            env.disturb()
            client.must(LOOK)

    differential.compare(conversation, ROLES, environments=["moving", "session"])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_reset_returns_to_the_startup_value(differential, protocol):
    compare_scripts(differential, [[sql] for sql in RESETS], protocol, **STARTUP)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_settings_share_the_fate_of_their_transaction(differential, protocol):
    compare_scripts(differential, TRANSACTIONS, protocol, **STARTUP)


@pytest.mark.parametrize("sql", STRINGS)
def test_a_reset_among_other_statements(differential, sql):
    compare_scripts(differential, [[sql]], **STARTUP)


@pytest.mark.parametrize("first", [parse("", "SELECT 1"), parse("", "?"), parse_and_run("", "END")])
def test_discard_all_in_an_open_batch_returns_to_the_startup_values(differential, first):
    def conversation(env):
        client = env.client(**STARTUP)
        client.must(CHANGE_ALL)
        client.exchange(first, query("DISCARD ALL"), query(LOOK), SYNC, query(LOOK))

    differential.compare(conversation, environments=["shared", "session"])


def test_a_reset_takes_no_snapshot(differential):
    def conversation(env):
        client = env.client(**STARTUP)
        client.must("BEGIN; RESET ALL; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; COMMIT")
        look_around(env, client)

    differential.compare(conversation, environments=["shared", "session"])


@pytest.mark.parametrize("sql", ["RESET ROLE", "SET ROLE NONE", "RESET ALL", "DISCARD ALL"])
def test_a_role_given_at_startup(differential, sql):
    compare_scripts(differential, [["SET ROLE app", sql]], options="-c role=settings_reader")


def test_a_default_role_survives_other_clients(differential, observer, postgres, pooler, connect):
    observer.must(ROLES)
    observer.must("CREATE ROLE has_default LOGIN IN ROLE settings_reader")
    observer.must("ALTER ROLE has_default SET role = settings_reader")
    user = {"server_username": "has_default", "server_password": "unused"}
    server = pooler({"one": pool(postgres, user=user)})
    other = connect("one", server)
    for sql in ("SET ROLE NONE", """SET ROLE "Settings ' Writer\"""", "SET work_mem = 99"):
        with connect("one", server) as client:
            role = client.value(f"{sql}; SELECT current_user")
            assert other.value("SELECT current_user") == "settings_reader"
            assert client.value("SELECT current_user") == role
            client.must("SELECT pg_advisory_lock(22)")
        assert other.value("SELECT current_user") == "settings_reader"


def test_bound_names_and_hostile_values(differential):
    def conversation(env):
        client = env.client()
        client.exchange(parse("set", "SELECT set_config($1, $2, $3)"), SYNC)
        for value in HOSTILE_VALUES:
            client.exchange(run("set", "app.tenant", value, False), SYNC)
            client.exchange(run("set", "work_mem", "5MB", True), SYNC)
            look_around(env, client)

    differential.compare(conversation, ROLES, environments=["shared", "moving"])


@pytest.mark.parametrize(("encoding", "text"), [("LATIN1", "é"), ("SJIS", "表"), ("GBK", "乗")])
def test_values_in_other_client_encodings(differential, encoding, text):
    def conversation(env):
        client = env.client(client_encoding=encoding, **STARTUP)
        for sql in (
            f"SET app.tenant = '{text}'",
            f"SELECT E'{text}'; SET work_mem = '5MB'; SET app.tenant = '{text}{text}'",
            f"SELECT '{text * 9}'; RESET ALL; SELECT missing",
            f"SELECT E'{text}'; RESET work_mem",
        ):
            client.exchange(message("Q", sql.encode(encoding) + b"\0"))
            look_around(env, client)

    differential.compare(conversation, environments=["shared"])


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (r"""SET U&"app.\0074enant" = 'mine'""", "app.tenant"),
        ("""SET U&"app.!0074enant" UESCAPE '!' = 'mine'""", "app.tenant"),
        (r"""SELECT U&"set\005fconfig"('app.tenant', 'mine', false)""", "app.tenant"),
        ("SET dynamic_library_path = 'mine'; SET ROLE settings_reader", "dynamic_library_path"),
    ],
)
def test_a_change_that_is_hard_to_see(differential, change, name):
    def conversation(env):
        look = f"SELECT current_setting('{name}', true) IS NOT DISTINCT FROM 'mine'"
        client, others = env.client(), [env.client(), env.client()]
        client.must(change)
        assert others[0].value(look) == "f"
        client.must("RESET ROLE")
        assert client.value(look) == "t"
        client.close()
        assert [other.value(f"BEGIN; {look}") for other in others] == ["f", "f"]

    differential.compare(conversation, ROLES, environments=["contended"])


@pytest.mark.parametrize(
    ("setting", "sql"),
    [
        ("DateStyle = 'ISO, DMY'", "SELECT '01/02/2003'::date"),
        ("TimeZone = 'Asia/Tokyo'", "SELECT extract(epoch FROM '2003-01-02'::timestamptz)"),
        ("standard_conforming_strings = off", r"SELECT 'a\\b'"),
        ("transform_null_equals = on", "SELECT NULL = NULL, 1 = NULL"),
        ("search_path = ''", "SELECT count(*) FROM numbers"),
    ],
)
def test_statements_are_not_shared_across_settings_that_parse_differently(
    differential, numbers, setting, sql
):
    def conversation(env):
        clients = [env.client(), env.client()]
        clients[1].must(f"SET escape_string_warning = off; SET {setting}")
        for client in clients:
            client.exchange(parse("s", sql), SYNC)
        env.disturb()
        first, second = (client.exchange(run("s"), SYNC).rows for client in clients)
        assert first != second

    differential.compare(conversation)
