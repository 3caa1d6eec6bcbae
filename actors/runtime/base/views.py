"""What the daemon reports about itself: plain values, free of secrets, that can cross processes.

Times are microseconds. Bytes are seen from the backend's side: "sent" went to PostgreSQL.
"""

from typing import Literal

from msgspec import Struct, field

from pgbaton.actors.limits import CapKind

WaitPhase = Literal[
    "paused", "pool_full", "probing", "anticipating", "gate", "permit", "connecting"
]


# A report on thousands of pools must leave the garbage collector nothing to walk.
class Durations(Struct, gc=False):
    """`ever` and `recent` are bucket counts, read with `actors.latency`."""

    count: int = 0
    total_us: int = 0
    ever: tuple[int, ...] = ()
    recent: tuple[int, ...] = ()


class Totals(Struct, gc=False):
    transactions: int = 0
    queries: int = 0
    leases: int = 0
    logins: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    errors: int = 0
    transaction_us: int = 0
    query_us: int = 0
    wait_us: int = 0
    client_parses: int = 0
    binds_hit: int = 0  # Named statements found on the backend.
    binds_missed: int = 0  # ...or prepared there again.


class PoolView(Struct, kw_only=True, gc=False):
    database: str
    user: str
    mode: str
    size: int
    min_size: int
    floor: int
    paused: bool
    clients_idle: int
    clients_active: int
    clients_waiting: int
    cancels: int
    servers_active: int
    servers_idle: int
    servers_probing: int
    servers_login: int
    servers_closing: int
    servers_on_reserve: int
    oldest_wait_us: int
    oldest_active_us: int
    creates: int
    gate_waits: int
    anticipation_served: int
    anticipation_timeouts: int
    create_fallbacks: int
    replenish_deferred: int
    totals: Totals
    last_period: Totals  # What the last whole statistics period added...
    period_us: int  # ...and its length; 0 during the first.
    age_us: int = 0
    errors: dict[str, int]
    queries: Durations
    transactions: Durations
    waits: Durations
    cached_statements: int
    cached_statement_bytes: int
    pinned: int = 0
    pins: dict[str, int] = {}  # Sessions, by reason.
    pins_refused: int = 0
    checks_answered: int = 0
    checks_forwarded: int = 0
    batching: str = ""  # The mode in force; empty when it is off.
    batches: int = 0
    batched: int = 0
    batch_requeues: int = 0
    batch_interruptions: int = 0
    fingerprints_listed: int = 0
    servers_unchecked: int = 0  # Idle, and due a probe.
    servers_cancelled: int = 0  # Lent, and held until a cancel lands.


class CapView(Struct, kw_only=True):
    kind: CapKind
    name: str
    size: int
    held: int  # Including the reserve.
    reserve_size: int
    reserve_used: int
    evictions: int
    reserve_acquisitions: int
    exhaustions: int


class ClientView(Struct, kw_only=True):
    number: int
    database: str
    user: str
    application_name: str
    address: str
    tls: str  # Empty, or the version and cipher.
    state: Literal["login", "idle", "waiting", "active"]
    wait: Literal["idle", "read", "write"]
    age_us: int
    idle_us: int  # Since its last request.
    backend_pid: int
    transactions: int
    queries: int
    errors: int
    statements: int
    statement_bytes: int = 0
    unnamed_bytes: int = 0
    pins: tuple[str, ...]


class ServerView(Struct, kw_only=True):
    number: int
    process_id: int
    database: str
    user: str
    application_name: str
    address: str
    tls: str
    state: Literal["idle", "active", "probing", "closing"]
    wait: Literal["idle", "read", "write"]
    client: int
    on_reserve: bool
    outdated: bool  # It is closed when it next comes back.
    age_us: int
    state_us: int
    transactions: int
    queries: int
    bytes_sent: int
    bytes_received: int
    cache_hits: int
    cache_misses: int
    cache_size: int


class WaiterView(Struct, kw_only=True):
    client: int
    database: str
    user: str
    application_name: str
    position: int
    waited_us: int
    phase: WaitPhase
    limit: str  # The setting that holds it, with its value.
    explanation: str


class StatementView(Struct, kw_only=True):
    database: str
    user: str
    alias: str
    text: str
    backends: int
    uses: int


class Inventory(Struct, kw_only=True):
    """What a process holds that takes too long to count for every report."""

    sockets: dict[str, int] = field(default_factory=dict)  # As in `tcp6_listen`. Absent is 0.
    plans: int = 0  # Statements that clients can share.
    plan_bytes: int = 0


class ProcessView(Struct, kw_only=True):
    started_at: float  # Unix time.
    stopping: bool = False
    memory_bytes: int = 0
    logging_in: int = 0
    workers: int = 0  # That answered.
    console_clients: int = 0
    console_logins: int = 0
    console_queries: int = 0
    peer_cancels_waiting: dict[int, int] = {}  # By peer.
    peer_cancels_sent: dict[int, int] = {}
    hub_messages: int = 0  # Between workers and coordinators.
    # total, plain, tls, cancel and errors, since the start.
    connections: dict[str, int] = field(default_factory=dict)
    rejections: dict[str, int] = field(default_factory=dict)  # By reason.
    connect_phases: dict[str, Durations] = field(default_factory=dict)
    # Of logins to PostgreSQL, by entry of `pools`.
    tls_handshakes: dict[str, Durations] = field(default_factory=dict)
    tls_failures: dict[str, int] = field(default_factory=dict)
    parameter_errors: dict[str, dict[str, int]] = field(default_factory=dict)  # Then by SQLSTATE.


class AuthQueryView(Struct, frozen=True, kw_only=True):
    database: str
    counts: dict[str, int]  # By column of SHOW AUTH_QUERY, and `dropped_<reason>`. Absent is 0.


class SocketEnds(Struct):
    descriptor: int
    host: str  # "unix" on a Unix socket.
    port: int
    local_host: str
    local_port: int
    process_id: int = 0  # Of the backend, or of the client on a Unix socket.


class SocketView(Struct, kw_only=True):
    kind: Literal["client", "server", "pooler"]  # The last is a listener.
    number: int
    user: str
    database: str
    state: str
    ends: SocketEnds
    replication: Literal["none", "logical", "physical"] = "none"
    age_us: int = 0
    quiet_us: int = 0  # Since its last request.
    waited_us: int = 0
    outdated: bool = False
    partner: int = 0  # The number of the other end of its lease.
    tls: str = ""
    parameters: dict[str, str] = {}
    statements: int = 0
    bytes_held: int = 0  # Read, and not yet passed on.
    message_left: int = 0  # Yet to be read of the message that is passing.
    bytes_unsent: int = 0


class NameView(Struct, kw_only=True):
    name: str
    addresses: tuple[str, ...]
    ttl_s: int
    resolving: bool
