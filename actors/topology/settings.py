"""The configuration tree. Field names are the keys of the config file."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import force_setattr

# The config reader turns "5s" and "1MB" into these units, guided by `extra`.
Milliseconds = Annotated[int, Meta(ge=0, extra={"unit": "duration"})]
PositiveMilliseconds = Annotated[int, Meta(ge=1, extra={"unit": "duration"})]
ByteSize = Annotated[int, Meta(ge=1024, extra={"unit": "size"})]
SizeOrZero = Annotated[int, Meta(ge=0, extra={"unit": "size"})]
Secret = Annotated[str, Meta(extra={"secret": True})]
Count = Annotated[int, Meta(ge=0)]
PositiveCount = Annotated[int, Meta(ge=1)]
KeepaliveSeconds = Annotated[int, Meta(ge=0, le=32767)]
Percent = Annotated[int, Meta(ge=0, le=100)]
Port = Annotated[int, Meta(ge=1, le=65535)]
Batching = Literal["off", "reads", "all"]
SessionState = Literal["track", "strict", "off"]
ServerTlsMode = Literal["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]
TlsVersion = Literal["tlsv1.0", "tlsv1.1", "tlsv1.2", "tlsv1.3"]
PoolMode = Literal["session", "transaction", "statement"]
AuthType = Literal["md5", "scram-sha-256", "plain", "trust", "any", "cert", "pam", "ldap"]
_SECRETS = ("secret", "auth_ldap_options", "pg_hba")


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, gc=False):
    def __repr__(self) -> str:
        shown = (n for n in self.__struct_fields__ if "password" not in n and n not in _SECRETS)
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__name__}({fields})"


class RuleSource(Section, frozen=True, kw_only=True):
    """Rules given in place or in a file. Once loaded, `content` holds them in full."""

    content: str | None = None
    path: str | None = None


class General(Section, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Port = 6432
    backlog: Count = 0
    dialect: Literal["pgbaton", "pgbouncer"] = "pgbaton"
    so_reuseport: bool = False
    run_as_user: str | None = None
    pid_file: str | None = None
    daemon_pid_file: str | None = None
    workers: Annotated[int, Meta(ge=1, le=128)] | Literal["auto"] = 1
    unix_socket_dir: str | None = None
    unix_socket_mode: str = "0600"
    unix_socket_group: str | None = None
    unix_socket_buffer_size: SizeOrZero = 0
    tls_mode: Literal["disable", "allow", "require", "verify-full"] = "allow"
    tls_certificate: str | None = None
    tls_private_key: str | None = None
    tls_ca_cert: str | None = None
    tls_rate_limit_per_second: Count = 0
    tls_protocols: tuple[TlsVersion, ...] = ("tlsv1.2", "tlsv1.3")
    tls_ciphers: str | None = None
    tls_ecdh_curve: str | None = None
    server_tls_protocols: tuple[TlsVersion, ...] = ("tlsv1.2", "tlsv1.3")
    server_tls_ciphers: str | None = None
    server_tls_mode: ServerTlsMode = "allow"
    server_tls_ca_cert: str | None = None
    server_tls_certificate: str | None = None
    server_tls_private_key: str | None = None
    admin_username: str = "admin"
    admin_password: Secret = "admin"
    stats_username: str | None = None
    stats_password: Secret | None = None
    admin_users: tuple[str, ...] = ()
    stats_users: tuple[str, ...] = ()
    console_auth_pool: str | None = None
    console_legacy_columns: bool = False
    suspend_timeout: PositiveMilliseconds = 10_000
    auth_type: AuthType = "md5"
    auth_file: str | None = None
    auth_pam_service: str = "pgbaton"
    auth_ldap_options: Secret | None = None
    scram_iterations: PositiveCount = 4096
    autodb_idle_timeout: Milliseconds = 3_600_000
    pool_idle_timeout: Milliseconds | None = None
    pg_hba: str | RuleSource | None = None
    hba: tuple[str, ...] = ()
    auth_ident_file: str | RuleSource | None = None
    proxy_protocol_networks: tuple[str, ...] = ()
    peer_id: Annotated[int, Meta(ge=0, le=16383)] = 0
    cancel_wait_timeout: Milliseconds = 10_000
    ignore_startup_parameters: tuple[str, ...] = ()
    application_name_add_host: bool = False
    login_notify_message: str | None = None
    disable_pqexec: bool = False
    max_packet_size: SizeOrZero = 0
    max_connections: PositiveCount = 8192
    connect_timeout: PositiveMilliseconds = 3_000
    query_wait_timeout: Milliseconds = 5_000
    client_login_timeout: Milliseconds = 60_000
    client_idle_timeout: Milliseconds = 0
    idle_transaction_timeout: Milliseconds = 0
    query_timeout: Milliseconds = 0
    transaction_timeout: Milliseconds = 0
    max_login_connections: PositiveCount = 8192
    max_memory_usage: ByteSize = 256 << 20
    max_client_prepared_statements: PositiveCount = 32_768
    max_client_prepared_bytes: ByteSize = 64 << 20
    shutdown_grace: Milliseconds = 0
    shutdown_timeout: Milliseconds = 10_000
    upgrade_timeout: Milliseconds = 600_000
    idle_timeout: Milliseconds = 600_000
    server_lifetime: Milliseconds = 1_200_000
    server_idle_check_timeout: Milliseconds = 60_000
    retain_connections_time: PositiveMilliseconds = 30_000
    retain_connections_max: Count = 3
    scaling_max_parallel_creates: PositiveCount = 2
    max_concurrent_creates: PositiveCount | None = None
    scaling_warm_pool_ratio: Percent = 20
    scaling_fast_retries: Count = 10
    scaling_adaptive_anticipation: bool = True
    max_server_connections: Count = 0
    max_user_connections: Count = 0
    max_user_client_connections: Count = 0
    max_db_client_connections: Count = 0
    max_replication_connections: Count = 10
    dns_max_ttl: Milliseconds = 15_000
    dns_nxdomain_ttl: Milliseconds = 1_000
    dns_timeout: PositiveMilliseconds = 2_000
    dns_retire_backends: bool = True
    server_role_check_interval: Milliseconds = 5_000
    server_round_robin: bool = False
    overflow_pool_size: Count = 0
    overflow_pool_timeout: Milliseconds = 5_000
    query_wait_notify: Milliseconds = 0
    server_login_retry: Milliseconds = 0
    server_max_leases: Count = 0
    server_check_query: str = ";"
    server_reset_query: str | None = None
    server_reset_query_always: bool = False
    server_fast_close: bool = False
    message_size_to_be_stream: ByteSize = 1 << 20
    prepared_statements: bool = True
    prepared_statements_cache_size: PositiveCount = 8192
    server_prepared_statements_cache_size: PositiveCount | None = None
    statement_batching: Batching = "off"
    statement_batch_size: Annotated[int, Meta(ge=2, le=256)] = 32
    statement_batch_timeout: Annotated[int, Meta(ge=10, extra={"unit": "duration"})] = 100
    session_state: SessionState = "track"
    max_pinned_backends: Count | None = None
    startup_parameters: dict[str, str] = field(default_factory=dict)
    pooler_check_query: str = ";"
    io_uring: bool = True
    tcp_no_delay: bool = True
    tcp_defer_accept: bool = False
    tcp_socket_buffer_size: SizeOrZero = 0
    tcp_so_linger: Count | None = None
    tcp_keepalive: bool = True
    tcp_keepalives_idle: KeepaliveSeconds = 5
    tcp_keepalives_interval: KeepaliveSeconds = 5
    tcp_keepalives_count: Annotated[int, Meta(ge=0, le=127)] = 5
    tcp_user_timeout: Annotated[int, Meta(ge=0, le=2_000_000)] = 60
    flight_recorder_size: SizeOrZero = 8 << 20
    trace_dir: str | None = None
    trace_file_size: ByteSize = 256 << 20
    trace_files_kept: PositiveCount = 4
    log_client_connections: bool = False
    log_client_disconnections: bool = False
    log_level: str | None = None
    log_file: str | None = None
    syslog_prog_name: str | None = None
    syslog_facility: str = "user"
    syslog_socket: str = "/dev/log"
    log_pooler_errors: bool = True
    log_stats: bool = True
    stats_period: PositiveMilliseconds = 15_000


class Overrides(Section, frozen=True, kw_only=True):
    """Keys of `general` that a user's value beats, and then a pool's."""

    client_login_timeout: Milliseconds | None = None
    client_idle_timeout: Milliseconds | None = None
    idle_transaction_timeout: Milliseconds | None = None
    query_timeout: Milliseconds | None = None
    transaction_timeout: Milliseconds | None = None
    query_wait_timeout: Milliseconds | None = None
    overflow_pool_size: Count | None = None


class Role(Overrides, frozen=True, kw_only=True):
    """One entry of the top-level `users`: a name that is the same in every pool."""

    password: Secret | None = None
    pool_mode: PoolMode | None = None
    pool_size: PositiveCount | None = None
    max_user_connections: Count | None = None
    max_user_client_connections: Count | None = None


class User(Overrides, frozen=True, kw_only=True):
    username: str
    password: Secret
    pool_size: PositiveCount
    min_pool_size: Count = 0
    pool_mode: PoolMode | None = None
    server_lifetime: Milliseconds | None = None
    max_user_connections: Count | None = None
    max_user_client_connections: Count | None = None
    server_username: str | None = None
    server_password: Secret | None = None
    auth_pam_service: str | None = None


class AuthQuery(Section, frozen=True, kw_only=True):
    query: str
    user: str
    password: Secret = ""
    database: str | None = None
    workers: PositiveCount = 2
    server_user: str | None = None
    server_password: Secret | None = None
    pool_size: PositiveCount = 40
    min_pool_size: Count = 0
    cache_ttl: Milliseconds | None = None
    cache_failure_ttl: Milliseconds | None = None
    min_interval: Milliseconds = 1_000
    by_position: bool = False
    pool: str | None = None


class Database(Overrides, frozen=True, kw_only=True):
    """One entry of `pools`: a database name that clients ask for."""

    server_host: str = "127.0.0.1"
    server_port: Port = 5432
    target_session_attrs: Literal["any", "read-write", "read-only", "primary", "standby"] = "any"
    load_balance_hosts: Literal["round-robin", "disable"] = "round-robin"
    server_database: str | None = None
    server_tls_mode: ServerTlsMode | None = None
    server_tls_ca_cert: str | None = None
    server_tls_certificate: str | None = None
    server_tls_private_key: str | None = None
    pool_mode: PoolMode = "transaction"
    application_name: str | None = None
    connect_timeout: PositiveMilliseconds | None = None
    idle_timeout: Milliseconds | None = None
    server_lifetime: Milliseconds | None = None
    scaling_warm_pool_ratio: Percent | None = None
    scaling_fast_retries: Count | None = None
    max_db_connections: Count = 0
    min_connection_lifetime: Milliseconds | None = None  # Only a preference unless it is set.
    reserve_pool_size: Count = 0
    reserve_pool_timeout: Milliseconds = 3_000
    min_guaranteed_pool_size: Count = 0
    max_server_connections: Count | None = None
    max_db_client_connections: Count | None = None
    prepared_statements_cache_size: PositiveCount | None = None
    server_prepared_statements_cache_size: PositiveCount | None = None
    statement_batching: Batching | None = None
    session_state: SessionState | None = None
    max_pinned_backends: Count | None = None
    cleanup_server_connections: bool = True
    startup_parameters: dict[str, str] = field(default_factory=dict)
    server_login_parameters: dict[str, str] = field(default_factory=dict)
    connect_query: str | None = None
    default_pool_size: PositiveCount | None = None
    default_min_pool_size: Count = 0
    server_username: str | None = None
    server_password: Secret | None = None
    users: tuple[User, ...] = ()
    auth_query: AuthQuery | None = None


class Web(Section, frozen=True, kw_only=True):
    enabled: bool = False
    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"
    port: Port = 9127
    ui: bool = False
    ui_anonymous: bool = False


class Node(Section, frozen=True, kw_only=True):
    host: str
    port: Annotated[int, Meta(ge=1, le=65534)] = 6433


class Cluster(Section, frozen=True, kw_only=True):
    node: str
    nodes: dict[str, Node]
    secret: Secret
    lock_pool: str
    lock_user: str
    lock_key: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0x70676261746F6E  # "pgbaton"
    lease: Annotated[int, Meta(ge=1000, le=3_600_000, extra={"unit": "duration"})] = 10_000
    static_share: Count = 1


class Peer(Section, frozen=True, kw_only=True):
    """Another pooler behind the same address, to which its clients' cancel requests go."""

    host: str
    port: Port = 6432
    pool_size: PositiveCount = 20


class Origin(Section, frozen=True, kw_only=True):
    """What the reader knows of the file. No file can set it, and it holds no secret."""

    notes: tuple[str, ...] = ()  # Keys that have no effect here; said once at start.
    # Of a pgbouncer.ini, as written: every key of [pgbouncer], and the entries of two sections.
    ini_settings: dict[str, str | None] = field(default_factory=dict)
    ini_databases: dict[str, dict[str, str]] = field(default_factory=dict)
    ini_users: dict[str, dict[str, str]] = field(default_factory=dict)


class Settings(Section, frozen=True, kw_only=True):
    general: General = field(default_factory=General)
    pools: dict[str, Database]
    users: dict[str, Role] = field(default_factory=dict)
    peers: dict[Annotated[int, Meta(ge=1, le=16383)], Peer] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    web: Web = field(default_factory=Web)
    cluster: Cluster | None = None
    prometheus: Web | None = None  # Another name for `web`, moved there on construction.

    def __post_init__(self) -> None:
        if self.prometheus is not None:
            if self.web != Web():
                raise ValueError("`prometheus` is another name for `web`; keep only one of them")
            force_setattr(self, "web", self.prometheus)
            force_setattr(self, "prometheus", None)
