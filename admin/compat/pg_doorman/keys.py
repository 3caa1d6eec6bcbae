"""Every key of pg_doorman 3.10, and what becomes of it here."""

from typing import Literal, NamedTuple

# A "blocking" key is an unsupported one that decides who gets in or where queries go.
Support = Literal["honoured", "meaningless", "unsupported", "blocking"]


class KeyStatus(NamedTuple):
    support: Support
    reason: str = ""


_HONOURED = KeyStatus("honoured")
_NO_FALLBACK = "there is no Patroni fallback"
_NO_SSO = "the status page has no single sign-on"

_SHARED_WITH_POOLS = {
    _HONOURED: """
        connect_timeout idle_timeout server_lifetime scaling_warm_pool_ratio scaling_fast_retries
        prepared_statements_cache_size server_prepared_statements_cache_size startup_parameters
        server_tls_mode server_tls_ca_cert server_tls_certificate server_tls_private_key""",
    KeyStatus(
        "blocking", f"{_NO_FALLBACK}; list the members in server_host and set target_session_attrs"
    ): "patroni_api_urls",
    KeyStatus("unsupported", _NO_FALLBACK): """
        fallback_cooldown patroni_api_timeout fallback_connect_timeout fallback_lifetime""",
}
_GENERAL = {
    _HONOURED: """
        host port backlog unix_socket_dir unix_socket_mode unix_socket_buffer_size admin_username
        admin_password max_connections query_wait_timeout retain_connections_time
        retain_connections_max server_idle_check_timeout server_round_robin shutdown_timeout
        message_size_to_be_stream max_memory_usage max_concurrent_creates
        scaling_max_parallel_creates prepared_statements pooler_check_query hba pg_hba
        tls_certificate tls_private_key tls_ca_cert tls_mode tls_rate_limit_per_second
        tcp_keepalives_idle tcp_keepalives_interval tcp_keepalives_count tcp_user_timeout
        tcp_so_linger tcp_no_delay tcp_socket_buffer_size log_client_connections
        log_client_disconnections syslog_prog_name daemon_pid_file""",
    KeyStatus(
        "meaningless", "there are no threads to tune; workers sets the number of processes"
    ): """
        worker_threads worker_cpu_affinity_pinning worker_stack_size max_blocking_threads
        tokio_global_queue_interval tokio_event_interval""",
    KeyStatus("meaningless", "session_state decides whether settings follow a client"): """
        sync_server_parameters""",
    KeyStatus("meaningless", "a client has one unnamed statement, as in PostgreSQL"): """
        client_anonymous_prepared_cache_size client_prepared_statements_cache_size""",
    KeyStatus("meaningless", "a statement's text is freed with its last user"): """
        query_interner_gc_interval_seconds query_interner_anon_idle_ttl_seconds""",
    KeyStatus("unsupported", "query_timeout and tcp_user_timeout bound a stalled transfer"): """
        proxy_copy_data_timeout""",
}
_POOL = {
    _HONOURED: """
        server_host server_port server_database pool_mode application_name
        cleanup_server_connections max_db_connections min_connection_lifetime reserve_pool_size
        reserve_pool_timeout min_guaranteed_pool_size auth_query users""",
    KeyStatus("unsupported", "changes of parameters are not logged"): """
        log_client_parameter_status_changes""",
}
_USER = {
    _HONOURED: """
        username password pool_size min_pool_size pool_mode server_lifetime server_username
        server_password auth_pam_service""",
}
_AUTH_QUERY = {
    _HONOURED: """
        query user password database workers server_user server_password pool_size min_pool_size
        cache_ttl cache_failure_ttl min_interval""",
}
_WEB = {
    _HONOURED: "enabled host port ui ui_anonymous",
    KeyStatus("meaningless", "the status page shows no log"): "log_tap_max_entries",
    KeyStatus("blocking", _NO_SSO): "sso_enabled",
    KeyStatus("unsupported", _NO_SSO): """
        sso_proxy_url sso_public_key_file sso_audience sso_allowed_users sso_groups_claim
        sso_admin_groups sso_require_https""",
    KeyStatus("unsupported", "forwarding headers are never trusted"): "trusted_proxies",
}
_TALOS = {KeyStatus("blocking", "Talos tokens are not accepted"): "keys databases"}


def _by_name(*groups: dict[KeyStatus, str]) -> dict[str, KeyStatus]:
    pairs = (pair for group in groups for pair in group.items())
    return {name: status for status, names in pairs for name in names.split()}


# By the name that the manual gives each section, and then by key.
KEYS = {
    "general": _by_name(_GENERAL, _SHARED_WITH_POOLS),
    "pools.<name>": _by_name(_POOL, _SHARED_WITH_POOLS),
    "pools.<name>.users[]": _by_name(_USER),
    "pools.<name>.auth_query": _by_name(_AUTH_QUERY),
    "web": _by_name(_WEB),
    "talos": _by_name(_TALOS),
}

# Where pg_doorman's default is not ours, and clients, scrapers or scripts would notice.
DEFAULTS: dict[str, dict[str, str | int]] = {
    "general": {"host": "0.0.0.0", "port": 5432, "daemon_pid_file": "/tmp/pg_doorman.pid"},
    "pools.<name>": {"application_name": "pg_doorman"},
    "web": {"host": "0.0.0.0"},
}
