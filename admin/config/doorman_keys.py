"""Every key of pg_doorman 3.10 by section, to tell a missing feature from a typing error."""

_KEYS = {
    "": """
        general include path pools prometheus talos web
    """,
    "general": """
        backlog client_anonymous_prepared_cache_size
        client_prepared_statements_cache_size connect_timeout daemon_pid_file
        fallback_connect_timeout fallback_cooldown fallback_lifetime host idle_timeout
        log_client_connections log_client_disconnections max_blocking_threads max_concurrent_creates
        max_connections message_size_to_be_stream patroni_api_timeout
        patroni_api_urls port prepared_statements
        prepared_statements_cache_size proxy_copy_data_timeout query_interner_anon_idle_ttl_seconds
        query_interner_gc_interval_seconds query_wait_timeout retain_connections_max
        retain_connections_time scaling_fast_retries scaling_max_parallel_creates
        scaling_warm_pool_ratio server_idle_check_timeout server_lifetime
        server_prepared_statements_cache_size server_round_robin
        shutdown_timeout
        sync_server_parameters
        tcp_no_delay tcp_so_linger
        tcp_socket_buffer_size
        tokio_event_interval tokio_global_queue_interval
        unix_socket_buffer_size unix_socket_dir unix_socket_mode worker_cpu_affinity_pinning
        worker_stack_size worker_threads
    """,
    "web": """
        log_tap_max_entries sso_allowed_users sso_audience sso_enabled sso_proxy_url
        sso_admin_groups sso_groups_claim sso_public_key_file sso_require_https trusted_proxies
    """,
    "pools.<name>": """
        application_name connect_timeout
        fallback_connect_timeout fallback_cooldown fallback_lifetime idle_timeout
        log_client_parameter_status_changes max_db_connections min_connection_lifetime
        min_guaranteed_pool_size patroni_api_timeout patroni_api_urls pool_mode
        prepared_statements_cache_size reserve_pool_size reserve_pool_timeout scaling_fast_retries
        scaling_warm_pool_ratio server_database server_host server_lifetime server_port
        server_prepared_statements_cache_size
        users
    """,
    "pools.<name>.users[]": """
        auth_pam_service min_pool_size password pool_mode pool_size server_lifetime server_password
        server_username username
    """,
}


def is_doorman_key(section: str, name: str) -> bool:
    return name in _KEYS.get(section, "").split()
