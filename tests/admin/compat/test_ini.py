"""The syntax of a pgbouncer.ini, pgbaton's own keys in it, and SET and RELOAD."""

import codecs
import os
from pathlib import Path

import msgspec
import pytest

from pgbaton.actors.topology.settings import Database, General, Peer
from pgbaton.admin.cli.check import check
from pgbaton.admin.compat.pgbouncer.config.own_keys import own_key
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.console.access import account_of
from pgbaton.admin.loader.source import ConfigSource, load_settings, warnings_for
from tests.support.certificates import Authority
from tests.support.ini_files import (
    NAME,
    in_a_scratch_folder,  # noqa: F401
    ini,
    load,
    refusal,
    save,
)

EXAMPLES = Path(__file__).parents[3] / "deploy/examples"
CLEAN = """\
; Ünïcode
[databases]
shop = host=db dbname=café pool_mode=statement
[users]
zoë = pool_size=3
[pgbouncer]
pool_mode = transaction
auth_file = users
"""
USERS = '; Ünïcode\n"zoë" "pässword"\n"app" "two words"\n'
SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "spaces": lambda text: "\n \t" + text.replace("\n", " \t\n\n  ").replace("=", " =\t"),
    "no last newline": str.rstrip,
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(form):
    clean = load(CLEAN, users=USERS)
    assert clean.users["zoë"].password == "pässword"
    assert load(SAVED_AS[form](CLEAN), users=SAVED_AS[form](USERS)) == clean


def test_case_matters_only_in_names():
    settings = load("[DataBases]\nShop = HOST=db DbName=A\n[PGBOUNCER]\nPool_Mode = STATEMENT\n")
    shop = settings.pools["Shop"]
    assert (shop.server_host, shop.server_database, shop.pool_mode) == ("db", "A", "statement")


def test_an_ini_is_known_under_another_name():
    save("pooler.conf", ini())
    assert load_settings("pooler.conf").general.dialect == "pgbouncer"


def test_values_keep_quotes_comment_signs_and_dollars():
    settings = load(
        ini(
            "server_reset_query = x\nserver_reset_query = SELECT '${HOME}'; -- # it",
            "user = a  password='it''s \\ ${HOME}' connect_query='SET a.b = 1'",
            "[databases]\n'my db' =",
        )
    )
    assert settings.general.server_reset_query == "SELECT '${HOME}'; -- # it"
    shop = settings.pools["shop"]
    assert (shop.server_password, shop.connect_query) == ("it's \\ ${HOME}", "SET a.b = 1")
    assert settings.pools["my db"].server_host == "/tmp"
    assert "HOME" not in repr(settings.origin.ini_databases)


@pytest.mark.parametrize("number", ["16", "020", "0x10", "+16"])
def test_integers_are_read_as_in_c(number):
    assert load(ini(f"max_client_conn = {number}")).general.max_connections == 16


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (ini("pool_mod = session"), '4: pool_mod: unknown key; did you mean "pool_mode"?'),
        (ini("pool_mode = sesion"), "4: pool_mode: expected one of session, transaction,"),
        (ini("listen_port = 6432 ; usual"), "a comment needs a line of its own"),
        (ini("listen_port = 70000"), "4: listen_port: expected at most 65535"),
        (ini("unix_socket_mode = 777"), "4: unix_socket_mode: expected permissions from 0000"),
        (ini("console_auth_pool = shop"), "4: console_auth_pool: expected a pool that has an"),
        (ini("log_stats = on"), '4: log_stats: expected 0 or 1, found "on"'),
        (ini("query_timeout = 5s"), "4: query_timeout: expected a number of seconds"),
        (ini("default_pool_size = 0"), "4: default_pool_size: expected at least 1"),
        (ini("auth_type = hba"), "4: auth_type: hba needs auth_hba_file"),
        (ini("client_tls_sslmode = require"), "client_tls_cert_file"),
        (ini("auth_user = a\nauth_dbname = other"), "5: auth_dbname: [databases] has no entry"),
        (ini("listen_port"), "4: expected `key = value`"),
        (ini('"app" "secret"'), "users go in the file that auth_file names"),
        (ini(rest='[databases]\n"my db" = host=a'), "6: expected `key = value`"),
        (ini(rest="[database]"), "5: unknown section; did you mean [databases]?"),
        (ini(rest="[databases]\npgbouncer = host=a"), "6: pgbouncer: this name is the console's"),
        (ini(rest="[peers]\n1 = port=1"), "6: 1: a peer needs a host"),
        (ini(rest="[peers]\none = host=a"), "6: one: expected a peer's number"),
        (ini(shop="prot=1"), '2: shop.prot: unknown key; did you mean "port"?'),
        (ini(shop="dbname=''"), "2: shop.dbname: expected a value"),
        (ini(shop="dbname='a"), "2: shop: expected key=value after the value of host"),
        (ini(shop="; the shop"), "and a comment on a line of its own"),
        (ini("pool_size = 5"), "4: pool_size: unknown key"),
        (ini("dialect = pgbaton"), "4: dialect: unknown key"),
        (ini("shutdown_timeout = 30"), "4: shutdown_timeout: expected a unit, as in 30s"),
        ("pool_mode = session\n[pgbouncer]", "1: expected a section"),
        ("[databases]", "expected a [pgbouncer] section"),
        (CLEAN.encode("cp1252"), "1: not valid UTF-8"),
    ],
)
def test_a_problem_names_its_line_and_the_ini_s_own_key(text, expected):
    assert expected in refusal(text)


@pytest.mark.parametrize(
    "password", ["a hunter2", "a hunter2=b", "'hunter2", "'a'hunter2", "md5hunter2" + "0" * 25]
)
def test_errors_never_repeat_a_password(password):
    assert "hunter2" not in refusal(ini(shop=f"user=a password={password}"))


def test_includes_are_textual_and_start_at_the_working_directory():
    os.mkdir("etc")
    save("etc/main.ini", "[pgbouncer]\n%include part\nlater = host=b\n")
    save("part", "listen_port = 7000\n[databases]\n%include inner")
    save("inner", "early = host=a")
    settings = load_settings("etc/main.ini")
    assert (settings.general.port, list(settings.pools)) == (7000, ["early", "later"])


def test_a_problem_in_an_included_file_names_that_file():
    assert refusal(ini("%include part"), part="\nlisten_port = 0").startswith("part:2: listen_port")
    assert refusal(ini("%include absent")).startswith("4: %include absent: cannot read")
    assert "more than 10 deep" in refusal(ini("%include part"), part="%include part")
    os.mkfifo("pipe")
    assert "it is a pipe" in refusal(ini("%include pipe"))


def test_a_second_header_undoes_settings_and_says_so():
    settings = load(ini("pool_mode = statement\nauth_user = a\nworkers = 2", rest="[pgbouncer]"))
    shop = settings.pools["shop"]
    assert (shop.pool_mode, shop.auth_query.user, settings.general.workers) == ("session", "a", 2)
    [note] = settings.origin.notes
    assert f"{NAME}:4: pool_mode: is undone by the [pgbouncer] header at {NAME}:7" in note


def test_peers_take_their_size_from_the_default():
    peers = "[peers]\n1 = host=a\n2 = host=/run port=7 pool_size=3"
    assert load(ini("peer_id = 1\ndefault_pool_size = 9", rest=peers)).peers == {
        1: Peer(host="a", pool_size=9),
        2: Peer(host="/run", port=7, pool_size=3),
    }


def test_the_default_console_login_is_off_until_it_is_given_a_password():
    general = load(ini()).general
    assert account_of(general, profile_of(general).console, "admin", "127.0.0.1") is None
    general = load(ini("admin_password = chosen")).general
    assert account_of(general, profile_of(general).console, "admin", "127.0.0.1") == (
        "admin",
        "chosen",
    )


def test_own_settings_can_be_added(monkeypatch):
    monkeypatch.setenv("PLACE", "eu")
    settings = load(
        ini(
            "workers = 2\nmin_guaranteed_pool_size = 3\nmax_db_connections = 20\n"
            "reserve_pool_size = 4\npgbaton.reserve_pool_size = 5\nshutdown_timeout = 1m\n"
            "startup_parameters.app.region = ${PLACE}\ntcp_no_delay = 0\nhba = ::1, 10.0.0.0/8",
            "min_guaranteed_pool_size=7 target_session_attrs=primary",
            "[databases]\nother = host=a\n[web]\nenabled = yes",
        )
    )
    general, (shop, other) = settings.general, settings.pools.values()
    assert (general.workers, general.shutdown_timeout, general.tcp_no_delay) == (2, 60_000, False)
    assert general.startup_parameters == {"app.region": "eu"}
    assert general.hba == ("::1", "10.0.0.0/8")
    assert (general.overflow_pool_size, shop.reserve_pool_size) == (4, 5)
    assert (shop.min_guaranteed_pool_size, other.min_guaranteed_pool_size) == (7, 3)
    assert (shop.target_session_attrs, settings.web.enabled) == ("primary", True)
    assert warnings_for(settings) == []


@pytest.mark.parametrize(
    ("struct", "others"), [(General, {"dialect"}), (Database, {"users", "auth_query"})]
)
def test_every_native_key_can_be_written(struct, others):
    names = (field.encode_name for field in msgspec.structs.fields(struct))
    missing = {name for name in names if not own_key(struct, name)}
    assert {name for name in missing if not own_key(struct, f"{name}.x")} == others


def test_a_user_s_longer_wait_holds_at_a_cap_too():
    text = ini("max_db_connections = 5", rest="[users]\nbatch = query_wait_timeout=900")
    settings = load(text)
    assert settings.pools["shop"].reserve_pool_timeout == 900_000
    assert warnings_for(settings) == []


@pytest.fixture
def source():
    save(NAME, ini("default_pool_size = 5\nlisten_port = 7000"))
    source = ConfigSource(NAME)
    source.read()
    return source


def test_set_holds_until_the_next_read(source):
    source.set("POOL_MODE", "statement")
    settings = source.set("default_pool_size", "9")
    shop = settings.pools["shop"]
    assert (shop.pool_mode, shop.default_pool_size) == ("statement", 9)
    assert settings.origin.ini_settings["default_pool_size"] == "9"
    assert source.read().pools["shop"].default_pool_size == 5


@pytest.mark.parametrize(("key", "value"), [("default_pool_size", "many"), ("no_such_key", "1")])
def test_a_refused_set_changes_nothing(source, key, value):
    with pytest.raises(ConfigError, match=f"SET: {key}"):
        source.set(key, value)
    assert source.set("verbose", "0").pools["shop"].default_pool_size == 5


def test_keys_that_need_a_restart_keep_their_values_and_say_so(source):
    by_set = source.set("listen_port", "7001")
    save(NAME, ini("default_pool_size = 6\nlisten_backlog = 1"))
    by_reload = source.read()
    for settings in (by_set, by_reload):
        assert (settings.general.port, settings.general.backlog) == (7000, 128)
        assert settings.origin.ini_settings["listen_port"] == "7000"
        assert all("restart" in note for note in settings.origin.notes)
    assert (len(by_set.origin.notes), len(by_reload.origin.notes)) == (1, 2)
    assert by_reload.pools["shop"].default_pool_size == 6
    save(NAME, ini("listen_port = 70000"))
    with pytest.raises(ConfigError, match="listen_port"):
        source.read()


def test_conffile_names_what_the_next_reload_reads(source):
    save("next.ini", ini("default_pool_size = 8"))
    source.set("conffile", "next.ini")
    assert source.read().pools["shop"].default_pool_size == 8


def test_check_counts_the_users_of_the_user_list():
    text = ini("auth_file = users\ndefault_pool_size = 7", rest="[databases]\n* = host=db")
    lines = [line.text for line in check(load(text, users=USERS), connect=False)]
    assert "Server db:5432: at most 14 backends" in lines
    assert lines[-1].startswith("Not counted: pools of 7 that * starts")


def test_the_shipped_example_loads_without_warnings(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    settings = load_settings(NAME)
    assert (warnings_for(settings), settings.origin.notes) == ([], ())
    assert settings.pools["shop"].min_guaranteed_pool_size == 5


def test_numbers_in_a_connection_string_are_decimal():
    rest = "[users]\nu = pool_size=010\n[peers]\n010 = host=a port=06432"
    settings = load(ini("max_client_conn = 010", "port=05432 pool_size=09 min_pool_size=08", rest))
    shop = settings.pools["shop"]
    assert (shop.server_port, shop.default_pool_size, shop.default_min_pool_size) == (5432, 9, 8)
    assert (settings.users["u"].pool_size, settings.peers[10].port) == (10, 6432)
    assert settings.general.max_connections == 8
    assert "2: shop.pool_size: expected a decimal number" in refusal(ini(shop="pool_size=0x10"))


def test_a_size_of_minus_one_inherits():
    main = "max_db_connections = 7\nmin_pool_size = 2\nreserve_pool_size = 1"
    unset = "pool_size=-1 min_pool_size=-1 reserve_pool=-1 max_db_connections=-1"
    assert load(ini(main, unset)) == load(ini(main))
    assert "2: shop.port: expected" in refusal(ini(shop="port=-1"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (ini("max_client_conn = 1\nmax_connections = 2"), "4: max_client_conn: is overridden by"),
        (ini("min_pool_size = 1\ndefault_min_pool_size = 2"), "4: min_pool_size: is overridden by"),
        (ini(shop="server_host=b"), "2: shop.host: is overridden by shop.server_host"),
        (ini("server_tls_ca_file = absent"), "4: server_tls_ca_file: has no effect unless"),
    ],
)
def test_a_key_that_another_defeats_is_noted(text, expected):
    [note] = load(text).origin.notes
    assert expected in note


def test_only_the_verify_modes_check_a_server_and_by_default_as_the_system_does(
    tmp_path, monkeypatch
):
    bundle = str(Authority(tmp_path).certificate)
    monkeypatch.setenv("SSL_CERT_FILE", bundle)
    assert load(ini("server_tls_sslmode = verify-full")).general.server_tls_ca_cert == bundle
    unchecked = ini(f"server_tls_sslmode = require\nserver_tls_ca_file = {bundle}")
    assert load(unchecked).general.server_tls_ca_cert is None


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[pgbouncer]", "[databases]: is empty"),
        (ini("auth_type = any"), "[databases] shop: has no user, so"),
        (ini("listen_addr = db", "port=6432"), "[databases] shop.port: is the pooler's own"),
        (ini("reserve_pool_size = 1\nquery_wait_timeout = 1"), "[pgbouncer] reserve_pool_timeout:"),
        (ini(rest="[peers]\n1 = host=a"), "[peers]: no cancel request is forwarded until peer_id"),
    ],
)
def test_warnings_use_the_ini_s_own_names(text, expected):
    [warning] = warnings_for(load(text))
    assert warning.startswith(expected)


def test_yaml_named_as_an_ini_is_still_yaml():
    assert load("general:\n  port: 7000\npools:\n  shop: {}").general.port == 7000
