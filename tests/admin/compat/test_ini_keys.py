"""Every key of a pgbouncer.ini is honoured, noted or refused, as the manual says."""

import re
from functools import reduce
from pathlib import Path

import pytest

from pgbaton.admin.compat.pgbouncer.config.keys import DATABASE_KEYS, KEYS, PEER_KEYS, USER_KEYS
from pgbaton.admin.loader.source import read_document, warnings_for
from tests.support.ini_files import (
    NAME,
    in_a_scratch_folder,  # noqa: F401
    ini,
    load,
    refusal,
    save,
)

MANUAL = Path(__file__).parents[3] / "docs/start/from-pgbouncer.md"
FOREVER = 3650 * 86_400_000
SECURE = ("tlsv1.2", "tlsv1.3")


def alike(names, default, sample, value):
    return {name: (name, default, sample, value) for name in names.split()}


def tls_of(side, native):
    return {
        f"{side}_tls_key_file": (f"{native}_private_key", None, "k", "k"),
        f"{side}_tls_cert_file": (f"{native}_certificate", None, "c", "c"),
        f"{side}_tls_ca_file": (f"{native}_ca_cert", None, "a", "a"),
        f"{side}_tls_protocols": (f"{native}_protocols", SECURE, "TLSv1.3", ("tlsv1.3",)),
        f"{side}_tls_ciphers": (f"{native}_ciphers", None, "HIGH", "HIGH"),
    }


# The native key, its value by default, a sample and its value then.
HONOURED = {
    "listen_addr": ("host", "", "a , ::1", "a,::1"),
    "listen_port": ("port", 6432, "7", 7),
    "listen_backlog": ("backlog", 128, "7", 7),
    "unix_socket_dir": ("unix_socket_dir", "/tmp", "", None),
    "unix_socket_mode": ("unix_socket_mode", "0777", "432", "0660"),
    "user": ("run_as_user", None, "a", "a"),
    "pidfile": ("pid_file", None, "/a", "/a"),
    "pool_mode": ("shop.pool_mode", "session", "statement", "statement"),
    "max_client_conn": ("max_connections", 100, "7", 7),
    "default_pool_size": ("shop.default_pool_size", 20, "7", 7),
    "min_pool_size": ("shop.default_min_pool_size", 0, "7", 7),
    "reserve_pool_size": ("overflow_pool_size", 0, "7", 7),
    "reserve_pool_timeout": ("overflow_pool_timeout", 5000, "0.25", 250),
    "max_db_connections": ("shop.max_db_connections", 0, "7", 7),
    "max_prepared_statements": ("server_prepared_statements_cache_size", 200, "7", 7),
    "ignore_startup_parameters": ("ignore_startup_parameters", (), "a, TimeZone", ("a",)),
    "auth_type": ("auth_type", "md5", "Plain", "plain"),
    "auth_file": ("auth_file", None, "/a", "/a"),
    "auth_hba_file": ("pg_hba.path", None, "/a\nauth_type = hba", "/a"),
    "auth_ident_file": ("auth_ident_file", None, "/a\nauth_type=hba\nauth_hba_file=b", "/a"),
    "auth_user": ("shop.auth_query.user", None, "a", "a"),
    "auth_query": ("shop.auth_query.query", None, "SELECT $1\nauth_user = a", "SELECT $1"),
    "auth_dbname": ("shop.auth_query.pool", None, "shop\nauth_user = a", "shop"),
    "scram_iterations": ("scram_iterations", 4096, "7", 7),
    "server_reset_query": ("server_reset_query", "DISCARD ALL", "", ""),
    "server_check_query": ("server_check_query", "", "SELECT 1", "SELECT 1"),
    "server_check_delay": ("server_idle_check_timeout", 30_000, "7", 7000),
    "server_lifetime": ("server_lifetime", 3_600_000, "7", 7000),
    "server_idle_timeout": ("idle_timeout", 600_000, "0", 0),
    "server_connect_timeout": ("connect_timeout", 15_000, "0", FOREVER),
    "query_wait_timeout": ("query_wait_timeout", 120_000, "0", FOREVER),
    "client_tls_sslmode": ("tls_mode", "disable", "verify-ca", "verify-full"),
    "server_tls_sslmode": ("server_tls_mode", "prefer", "verify-ca", "verify-ca"),
    "client_tls_ecdhcurve": ("tls_ecdh_curve", None, "secp384r1", "secp384r1"),
    **tls_of("client", "tls"),
    **tls_of("server", "server_tls"),
    "server_tls_ca_file": ("server_tls_ca_cert", None, "a\nserver_tls_sslmode = verify-ca", "a"),
    "logfile": ("log_file", None, "/a", "/a"),
    "syslog": ("syslog_prog_name", None, "1", "pgbouncer"),
    "syslog_ident": ("syslog_prog_name", None, "a\nsyslog = 1", "a"),
    "syslog_facility": ("syslog_facility", "daemon", "LOCAL0", "local0"),
    "log_connections": ("log_client_connections", True, "0", False),
    "log_disconnections": ("log_client_disconnections", True, "0", False),
    "verbose": ("log_level", None, "2", "debug"),
    "max_packet_size": ("max_packet_size", 0, "7000", 7000),
    "tcp_socket_buffer": ("tcp_socket_buffer_size", 0, "7000", 7000),
    "tcp_keepcnt": ("tcp_keepalives_count", 0, "7", 7),
    "tcp_keepidle": ("tcp_keepalives_idle", 0, "7", 7),
    "tcp_keepintvl": ("tcp_keepalives_interval", 0, "7", 7),
    "tcp_user_timeout": ("tcp_user_timeout", 0, "1500", 2),
    **alike("unix_socket_group login_notify_message auth_ldap_options", None, "a", "a"),
    **alike("admin_users stats_users", (), "a, b", ("a", "b")),
    **alike("peer_id max_db_client_connections max_user_connections", 0, "7", 7),
    **alike("max_user_client_connections", 0, "7", 7),
    **alike("so_reuseport server_round_robin application_name_add_host", False, "1", True),
    **alike("disable_pqexec server_reset_query_always server_fast_close", False, "1", True),
    **alike("log_pooler_errors log_stats tcp_defer_accept tcp_keepalive", True, "0", False),
    **alike("client_idle_timeout idle_transaction_timeout transaction_timeout", 0, "7", 7000),
    **alike("query_timeout pool_idle_timeout", 0, "0.0001", 1),
    **alike("server_login_retry dns_max_ttl dns_nxdomain_ttl", 15_000, "7", 7000),
    **alike("client_login_timeout stats_period", 60_000, "7", 7000),
    **alike("cancel_wait_timeout suspend_timeout", 10_000, "7", 7000),
    **alike("query_wait_notify", 5000, "7", 7000),
    **alike("autodb_idle_timeout", 3_600_000, "7", 7000),
}
NO_EFFECT = {
    "job_name": "a",
    "track_extra_parameters": "search_path",
    "dns_zone_check_period": "7",
    "client_tls_dheparams": "none",
    "pkt_buf": "8192",
    "sbuf_loopcnt": "7",
}
UNSUPPORTED = ("resolv_conf", "client_tls13_ciphers", "server_tls13_ciphers")
# The native key, a sample and its value.
OF_BOTH = {
    "pool_mode": ("pool_mode", "statement", "statement"),
    "reserve_pool_size": ("overflow_pool_size", "0", 0),
    "query_wait_timeout": ("query_wait_timeout", "0", FOREVER),
}
OF_A_DATABASE = OF_BOTH | {
    "host": ("server_host", "'a, /b'", "a,/b"),
    "port": ("server_port", "7", 7),
    "dbname": ("server_database", "a", "a"),
    "user": ("server_username", "a", "a"),
    "password": ("server_password", "b user=a", "b"),
    "load_balance_hosts": ("load_balance_hosts", "disable", "disable"),
    "pool_size": ("default_pool_size", "7", 7),
    "min_pool_size": ("default_min_pool_size", "70", 20),
    "max_db_connections": ("max_db_connections", "7", 7),
    "max_db_client_connections": ("max_db_client_connections", "7", 7),
    "server_lifetime": ("server_lifetime", "7", 7000),
    "auth_user": ("auth_query.user", "a", "a"),
    "auth_query": ("auth_query.query", "$1 auth_user=a", "$1"),
    "auth_dbname": ("auth_query.pool", "shop auth_user=a", "shop"),
    "connect_query": ("connect_query", "a", "a"),
    **{
        name: ("server_login_parameters", "a", {name: "a"})
        for name in ("client_encoding", "datestyle", "timezone", "application_name")
    },
}
OF_A_USER = OF_BOTH | {
    **{
        name: (name, "7", 7)
        for name in ("pool_size", "max_user_connections", "max_user_client_connections")
    },
    **{
        f"{name}_timeout": (f"{name}_timeout", "7", 7000)
        for name in ("query", "idle_transaction", "transaction", "client_idle")
    },
}


def translated(text):
    """Before the files that it names are opened."""
    save(NAME, text)
    return read_document(NAME)[0].as_written


def at(section, path):
    return reduce(lambda value, step: value and getattr(value, step), path.split("."), section)


def native_value(main, path):
    settings = translated(ini(main))
    if path.startswith("shop."):
        return at(settings.pools["shop"], path.removeprefix("shop."))
    return at(settings.general, path)


def test_the_tables_here_miss_no_key():
    assert {*HONOURED, *NO_EFFECT, *UNSUPPORTED, "conffile"} == set(KEYS)
    assert (set(OF_A_DATABASE), set(OF_A_USER)) == (set(DATABASE_KEYS), set(USER_KEYS))


@pytest.mark.parametrize("key", HONOURED)
def test_an_honoured_key_has_pgbouncers_default_and_unit(key):
    path, default, sample, value = HONOURED[key]
    assert (native_value("", path), native_value(f"{key} = {sample}", path)) == (default, value)


@pytest.mark.parametrize("key", NO_EFFECT)
def test_a_key_without_effect_is_noted(key):
    settings = load(ini(f"{key} = {NO_EFFECT[key]}"))
    [note] = settings.origin.notes
    assert note.startswith(f"{NAME}:4: {key}: has no effect: ")
    assert settings.general == load(ini()).general


@pytest.mark.parametrize("key", UNSUPPORTED)
def test_an_unsupported_key_is_refused_unless_empty(key):
    assert refusal(ini(f"{key} = a")).startswith(f"4: {key}: pgbaton does not support")
    assert load(ini(f"{key} =")).origin.notes == ()


@pytest.mark.parametrize("key", OF_A_DATABASE)
def test_a_key_of_a_database_is_honoured(key):
    path, sample, value = OF_A_DATABASE[key]
    assert at(translated(ini(shop=f"{key}={sample}")).pools["shop"], path) == value


@pytest.mark.parametrize("key", OF_A_USER)
def test_a_key_of_a_user_is_honoured(key):
    path, sample, value = OF_A_USER[key]
    assert at(translated(ini(rest=f"[users]\na = {key}={sample}")).users["a"], path) == value


@pytest.mark.parametrize(
    ("main", "path", "value"),
    [
        ("server_lifetime = 0", "server_max_leases", 1),
        ("server_check_delay = 0", "server_idle_check_timeout", 1),
        ("server_check_query =", "server_idle_check_timeout", 0),
        ("max_prepared_statements = 0", "prepared_statements", False),
        ("query_wait_timeout = 0", "shop.reserve_pool_timeout", FOREVER),
        ("", "scaling_warm_pool_ratio", 100),
        ("", "shop.min_connection_lifetime", 0),
    ],
)
def test_zero_and_silence_mean_what_they_do_to_pgbouncer(main, path, value):
    assert native_value(main, path) == value


def test_zero_in_an_entry_inherits_and_old_names_work():
    settings = load(
        ini(
            "max_db_connections = 7\nservice_name = a",
            "max_db_connections=0 server_lifetime=0 reserve_pool=3",
            "[users]\na = query_timeout=0 max_user_connections=0",
        )
    )
    shop, user = settings.pools["shop"], settings.users["a"]
    assert (shop.max_db_connections, shop.server_lifetime, shop.overflow_pool_size) == (7, None, 3)
    assert (user.query_timeout, user.max_user_connections) == (None, None)
    assert settings.origin.ini_settings["job_name"] == "a"
    assert warnings_for(settings) == []


@pytest.mark.parametrize(
    ("section", "keys"),
    [
        ("pgbouncer", KEYS),
        ("databases", DATABASE_KEYS),
        ("users", USER_KEYS),
        ("peers", PEER_KEYS),
    ],
)
def test_the_manual_says_what_becomes_of_each_key(section, keys):
    table = MANUAL.read_text().partition(f"### `[{section}]`\n")[2].partition("\n#")[0]
    rows = {
        name: (status, remark)
        for names, status, remark in re.findall(r"^\| (`.*?) \| (.*?) \|(.*)\|$", table, re.M)
        for name in re.findall(r"`(\w+)`", names)
    }
    assert set(rows) == set(keys)
    for name, key in keys.items():
        status, remark = rows[name]
        assert status == key.support, name
        assert key.reason.lower() in remark.replace("`", "").lower(), name
        if (native := (key.native or name).removeprefix("pools.")) != name:
            assert f"`{native.partition('.')[0]}" in remark, name
