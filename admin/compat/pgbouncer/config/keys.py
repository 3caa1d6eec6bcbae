"""Every key of a pgbouncer.ini, and what becomes of it here."""

from typing import Literal, NamedTuple

from pgbaton.admin.compat.pgbouncer.config import values as v

DEFAULT_AUTH_QUERY = (
    "SELECT rolname, CASE WHEN rolvaliduntil < now() THEN NULL ELSE rolpassword END "
    "FROM pg_authid WHERE rolname=$1 AND rolcanlogin"
)


class Key(NamedTuple):
    default: str | None
    read: v.Reader
    # Where the value goes: in `general` or the entry's own section; after `pools.`, in each pool.
    native: str | None = None
    changeable: bool = True
    support: Literal["honoured", "no effect", "unsupported"] = "honoured"
    reason: str = ""  # Of an honoured key: how it behaves unlike PgBouncer's, if it does.
    by_hand: bool = False  # The translation takes other keys into account.


def _restart(default: str | None, read: v.Reader, native: str) -> Key:
    return Key(default, read, native, changeable=False)


def _by_hand(default: str | None, read: v.Reader, native: str | None) -> Key:
    return Key(default, read, native, by_hand=True)


def _no_effect(default: str, read: v.Reader, reason: str, changeable: bool = True) -> Key:
    return Key(default, read, None, changeable, "no effect", reason)


def _unsupported(default: str | None, reason: str, changeable: bool = True) -> Key:
    return Key(default, v.text, None, changeable, "unsupported", reason)


_POOL_MODE = v.choice("session", "transaction", "statement")
_AUTH_TYPE = v.choice("md5", "scram-sha-256", "plain", "trust", "any", "cert", "hba", "pam", "ldap")
_CLIENT_TLS = v.choice(
    "disable", "allow", "require", "verify-full", prefer="allow", verify_ca="verify-full"
)
_SERVER_TLS = v.choice("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_WINDOWS = "it names a Windows service"
_TLS13 = "Python cannot choose TLS 1.3 suites; set Ciphersuites in OpenSSL's own config"

KEYS: dict[str, Key] = {
    "listen_addr": _restart("", v.addresses, "host"),
    "listen_port": _restart("6432", v.integer, "port"),
    "listen_backlog": _restart("128", v.integer, "backlog"),
    "unix_socket_dir": _restart("/tmp", v.text, "unix_socket_dir"),
    "unix_socket_mode": _restart("0777", v.permissions, "unix_socket_mode"),
    "unix_socket_group": _restart("", v.text, "unix_socket_group"),
    "so_reuseport": _restart("0", v.flag, "so_reuseport"),
    "peer_id": _restart("0", v.integer, "peer_id"),
    "user": _restart(None, v.text, "run_as_user"),
    "pidfile": _restart("", v.text, "pid_file"),
    "conffile": _by_hand(None, v.text, None),
    "job_name": _no_effect("pgbouncer", v.text, _WINDOWS, changeable=False),
    "pool_mode": Key("session", _POOL_MODE, "pools.pool_mode"),
    "max_client_conn": Key("100", v.integer, "max_connections"),
    "default_pool_size": Key("20", v.integer, "pools.default_pool_size"),
    "min_pool_size": Key("0", v.integer, "pools.default_min_pool_size"),
    "reserve_pool_size": Key("0", v.integer, "overflow_pool_size"),
    "reserve_pool_timeout": Key("5", v.seconds, "overflow_pool_timeout"),
    "max_db_connections": Key("0", v.integer, "pools.max_db_connections"),
    "max_db_client_connections": Key("0", v.integer, "max_db_client_connections"),
    "max_user_connections": Key("0", v.integer, "max_user_connections"),
    "max_user_client_connections": Key("0", v.integer, "max_user_client_connections"),
    "server_round_robin": Key("0", v.flag, "server_round_robin"),
    "max_prepared_statements": _by_hand("200", v.integer, "server_prepared_statements_cache_size"),
    "track_extra_parameters": _no_effect(
        "IntervalStyle", v.names, "every setting follows its client", changeable=False
    ),
    "ignore_startup_parameters": _by_hand("", v.names, "ignore_startup_parameters"),
    "application_name_add_host": Key("0", v.flag, "application_name_add_host"),
    "disable_pqexec": _restart("0", v.flag, "disable_pqexec"),
    "login_notify_message": Key("", v.text, "login_notify_message"),
    "auth_type": _by_hand("md5", _AUTH_TYPE, "auth_type"),
    "auth_file": _by_hand(None, v.text, "auth_file"),
    "auth_hba_file": _by_hand("", v.text, "pg_hba"),
    "auth_ident_file": _by_hand(None, v.text, "auth_ident_file"),
    "auth_user": _by_hand(None, v.text, "pools.auth_query.user"),
    "auth_query": _by_hand(DEFAULT_AUTH_QUERY, v.text, "pools.auth_query.query"),
    "auth_dbname": _by_hand(None, v.text, "pools.auth_query.pool"),
    "auth_ldap_options": Key(None, v.text, "auth_ldap_options"),
    "scram_iterations": Key("4096", v.integer, "scram_iterations"),
    "admin_users": Key("", v.names, "admin_users"),
    "stats_users": Key("", v.names, "stats_users"),
    "server_reset_query": Key("DISCARD ALL", v.verbatim, "server_reset_query"),
    "server_reset_query_always": Key("0", v.flag, "server_reset_query_always"),
    "server_check_query": Key("<empty>", v.check_query, "server_check_query"),
    "server_check_delay": Key("30", v.seconds_or_instant, "server_idle_check_timeout"),
    "server_fast_close": Key("0", v.flag, "server_fast_close"),
    "server_lifetime": Key("3600", v.seconds, "server_lifetime"),
    "server_idle_timeout": Key("600", v.seconds, "idle_timeout"),
    "server_connect_timeout": Key("15", v.seconds_or_forever, "connect_timeout"),
    "server_login_retry": Key("15", v.seconds, "server_login_retry"),
    "client_login_timeout": Key("60", v.seconds, "client_login_timeout"),
    "client_idle_timeout": Key("0", v.seconds, "client_idle_timeout"),
    "idle_transaction_timeout": Key("0", v.seconds, "idle_transaction_timeout"),
    "transaction_timeout": Key("0", v.seconds, "transaction_timeout"),
    "query_timeout": Key("0", v.seconds, "query_timeout"),
    "query_wait_timeout": Key("120", v.seconds_or_forever, "query_wait_timeout"),
    "cancel_wait_timeout": Key("10", v.seconds, "cancel_wait_timeout"),
    "query_wait_notify": Key("5", v.seconds, "query_wait_notify"),
    "autodb_idle_timeout": Key("3600", v.seconds, "autodb_idle_timeout"),
    "pool_idle_timeout": Key("0", v.seconds, "pool_idle_timeout"),
    "suspend_timeout": Key("10", v.seconds_or_instant, "suspend_timeout"),
    "dns_max_ttl": Key("15", v.seconds, "dns_max_ttl"),
    "dns_nxdomain_ttl": Key("15", v.seconds, "dns_nxdomain_ttl"),
    "dns_zone_check_period": _no_effect(
        "0", v.seconds, "names in use are looked up again every dns_max_ttl"
    ),
    "resolv_conf": _unsupported("", "names go to the system's resolver", changeable=False),
    "client_tls_sslmode": Key("disable", _CLIENT_TLS, "tls_mode"),
    "client_tls_key_file": Key("", v.text, "tls_private_key"),
    "client_tls_cert_file": Key("", v.text, "tls_certificate"),
    "client_tls_ca_file": Key("", v.text, "tls_ca_cert"),
    "client_tls_protocols": Key("secure", v.tls_protocols, "tls_protocols"),
    "client_tls_ciphers": Key("default", v.tls_ciphers, "tls_ciphers"),
    "client_tls13_ciphers": _unsupported(None, _TLS13),
    "client_tls_ecdhcurve": Key("auto", v.tls_curve, "tls_ecdh_curve"),
    "client_tls_dheparams": _no_effect(
        "auto", v.choice("none", "auto", "legacy"), "keys are exchanged on elliptic curves"
    ),
    "server_tls_sslmode": Key("prefer", _SERVER_TLS, "server_tls_mode"),
    "server_tls_key_file": Key("", v.text, "server_tls_private_key"),
    "server_tls_cert_file": Key("", v.text, "server_tls_certificate"),
    "server_tls_ca_file": _by_hand("", v.text, "server_tls_ca_cert"),
    "server_tls_protocols": Key("secure", v.tls_protocols, "server_tls_protocols"),
    "server_tls_ciphers": Key("default", v.tls_ciphers, "server_tls_ciphers"),
    "server_tls13_ciphers": _unsupported(None, _TLS13),
    "logfile": Key("", v.text, "log_file"),
    "syslog": _by_hand("0", v.flag, "syslog_prog_name"),
    "syslog_ident": _by_hand("pgbouncer", v.text, "syslog_prog_name"),
    "syslog_facility": Key("daemon", lambda written: written.text.lower(), "syslog_facility"),
    "log_connections": Key("1", v.flag, "log_client_connections"),
    "log_disconnections": Key("1", v.flag, "log_client_disconnections"),
    "log_pooler_errors": Key("1", v.flag, "log_pooler_errors"),
    "log_stats": Key("1", v.flag, "log_stats"),
    "stats_period": Key("60", v.seconds, "stats_period"),
    "verbose": Key("0", v.log_level, "log_level"),
    "pkt_buf": _no_effect("4096", v.integer, "buffers size themselves", changeable=False),
    "max_packet_size": Key("2147483647", v.packet_size, "max_packet_size"),
    "sbuf_loopcnt": _no_effect("5", v.integer, "sockets already take turns"),
    "tcp_defer_accept": Key("1", v.flag, "tcp_defer_accept"),
    "tcp_socket_buffer": Key("0", v.integer, "tcp_socket_buffer_size"),
    "tcp_keepalive": Key("1", v.flag, "tcp_keepalive"),
    "tcp_keepcnt": Key("0", v.integer, "tcp_keepalives_count"),
    "tcp_keepidle": Key("0", v.integer, "tcp_keepalives_idle"),
    "tcp_keepintvl": Key("0", v.integer, "tcp_keepalives_interval"),
    "tcp_user_timeout": Key("0", v.milliseconds_as_seconds, "tcp_user_timeout"),
}

_DIFFERENCES = {
    "peer_id": "a change takes a restart",
    "reserve_pool_size": "the extra backends close once no client has queued for a while",
    "max_db_connections": "users take turns at the cap",
    "ignore_startup_parameters": "a parameter that is not listed reaches PostgreSQL",
    "server_reset_query": "a session's state is cleaned even if this query would leave it",
    "server_lifetime": "each backend's limit varies by up to 20%",
    "server_idle_timeout": "each backend's limit varies by up to 20%",
    "max_packet_size": "limits clients' messages, not replies",
    "verbose": "1, 2 and 3 all mean debug",
    "tcp_user_timeout": "rounded up to whole seconds",
}
KEYS |= {name: KEYS[name]._replace(reason=text) for name, text in _DIFFERENCES.items()}

WITH_DEFAULT = tuple(name for name, key in KEYS.items() if key.default is not None)
OLD_NAMES = {"reserve_pool": "reserve_pool_size"}

_CAP = v.zero_inherits(v.integer)
_TIMEOUT = v.zero_inherits(v.seconds)
_POOL_AND_USER_KEYS = {
    "pool_mode": Key(None, _POOL_MODE, "pool_mode"),
    "reserve_pool_size": Key(None, v.integer, "overflow_pool_size"),
    "query_wait_timeout": Key(None, v.seconds_or_forever, "query_wait_timeout"),
}
# PgBouncer has these for a user alone; here a database can have them too.
TIMEOUT_KEYS = {
    name: Key(None, _TIMEOUT, name)
    for name in (
        "query_timeout",
        "idle_transaction_timeout",
        "transaction_timeout",
        "client_idle_timeout",
    )
}

DATABASE_KEYS: dict[str, Key] = {
    "host": Key(None, v.addresses, "server_host"),
    "port": Key(None, v.integer, "server_port"),
    "dbname": Key(None, v.text, "server_database"),
    "user": Key(None, v.text, "server_username"),
    "password": _by_hand(None, v.text, "server_password"),
    "load_balance_hosts": Key(None, v.choice("round-robin", "disable"), "load_balance_hosts"),
    "pool_size": Key(None, v.integer, "default_pool_size"),
    "min_pool_size": Key(None, v.integer, "default_min_pool_size"),
    **_POOL_AND_USER_KEYS,
    "max_db_connections": Key(None, _CAP, "max_db_connections"),
    "max_db_client_connections": Key(None, _CAP, "max_db_client_connections"),
    "server_lifetime": Key(None, _TIMEOUT, "server_lifetime"),
    "auth_user": _by_hand(None, v.text, "auth_query.user"),
    "auth_query": _by_hand(None, v.text, "auth_query.query"),
    "auth_dbname": _by_hand(None, v.text, "auth_query.pool"),
    "connect_query": Key(None, v.text, "connect_query"),
    **{
        name: Key(None, v.text, f"server_login_parameters.{name}")
        for name in ("client_encoding", "datestyle", "timezone", "application_name")
    },
}

USER_KEYS: dict[str, Key] = {
    "pool_size": Key(None, v.integer, "pool_size"),
    **_POOL_AND_USER_KEYS,
    "max_user_connections": Key(None, _CAP, "max_user_connections"),
    "max_user_client_connections": Key(None, _CAP, "max_user_client_connections"),
    **TIMEOUT_KEYS,
}

PEER_KEYS: dict[str, Key] = {
    "host": Key(None, v.text, "host"),
    "port": Key(None, v.integer, "port"),
    "pool_size": Key(None, v.integer, "pool_size"),
}

# In a connection string their numbers are decimal, whatever they start with.
COUNTS = frozenset(
    name for name, key in (DATABASE_KEYS | USER_KEYS).items() if key.read in (v.integer, _CAP)
)
