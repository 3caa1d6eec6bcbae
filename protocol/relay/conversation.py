"""What the relay remembers about one client and about one backend."""

import sys
from collections import deque
from collections.abc import Callable

from pgbaton.protocol.relay import slots
from pgbaton.protocol.relay.slots import Slot
from pgbaton.protocol.relay.statements import Statement, StatementCache
from pgbaton.protocol.session.values import NO_VALUES, Values, major_version, parse_scope
from pgbaton.protocol.sql import effects as sql
from pgbaton.protocol.sql.effects import Effects

# Past this many custom settings a client keeps its backend instead of having them read back.
CUSTOM_NAMES_LIMIT = 1000
_ERROR_CODES_LIMIT = 1000


class ServerState:
    def __init__(self, parameters: Values, cache_size: int) -> None:
        self.parameters = parameters  # As last reported in ParameterStatus.
        self.settings = NO_VALUES  # What differs from a fresh login.
        self.cache = StatementCache(cache_size)
        self.unnamed: Statement | None = None
        self.owed: deque[Slot] = deque()
        self.status = 73  # I, T or E, from the last ReadyForQuery.
        self.seen = 0  # What has been answered since, in the flags of `replies`.
        self.partial = b""  # The start of a reply that must be seen whole.
        self.reply_left = 0  # Bytes still to come of a reply being streamed.
        self.in_doubt = False  # Never lend it again.

    def owes_ready(self) -> bool:
        return any(slot.kind <= slots.QUERY for slot in self.owed)

    def has_pipeline_blocks(self) -> bool:
        """Whether an Execute opens a transaction block that a lone statement does not end."""
        return major_version(self.parameters) >= 18


class Conversation:
    def __init__(self, settings: Values, aliases: bool, stream_size: int) -> None:
        self.aliases = aliases  # Whether named statements move with it, rather than pin it.
        self.stream_size = stream_size
        self.server: ServerState | None = None
        self.screened = False  # One of the next two forbids some requests.
        self.max_size = 0
        self.refuses_queries = False

        # The client's session.
        self.startup_settings = settings
        self.settings = settings
        self.scope: Values | None = parse_scope(settings)
        self.parameters = NO_VALUES
        self.custom_names: set[bytes] | None = None
        self.named: dict[bytes, Statement] = {}
        self.named_bytes = 0
        self.max_named = self.max_named_bytes = sys.maxsize
        self.prepared_in_sql: tuple[bytes, ...] = ()  # These names are taken too.
        self.unnamed: Statement | None = None
        self.dirty = 0  # Flags of `sql.effects` since the state was last read back.
        self.reported_change = False  # A ParameterStatus came in that time.
        # The counts of queries and errors at the end of the latest lone DISCARD ALL.
        self.discarded_at: tuple[int, int] | None = None
        # Called with the databases that a statement needs free of other sessions.
        self.close_connections: Callable[[set[bytes]], None] | None = None
        self.pin_refusal: Callable[[], str | None] | None = None
        self.foreign_sequences_pipeline = -1  # The pipeline that found another client's currval.

        # Input not yet forwarded.
        self.held = b""
        self.held_more: list[bytes] | None = None
        self.held_size = 0
        self.needed = 0  # Looking again is useless before this much is held.
        self.stalled = False  # The next request waits for a reply.
        self.request_left = 0  # Bytes still to come of a request being streamed.
        self.dropping = False  # ...which go nowhere.
        self.query_tail: bytes | None = None  # ...or are SQL, scanned as they pass.
        self.terminated = False

        # The exchange in progress.
        self.unsynced = False
        self.mixed = False  # A Query has followed extended messages, and no Sync has come since.
        self.skipping = False  # After an error, until Sync.
        self.blockers = 0
        self.pipeline = 0
        self.changes = 0  # Named statements made or closed, not yet confirmed.
        self.changes_pipeline = 0
        self.unnamed_pipeline = -1
        self.unnamed_changes = 0
        self.shape_changed = False
        self.query_refused = False
        self.lent: dict[bytes, bool] | None = None
        self.portals: dict[bytes, Effects] | None = None
        self.portal_of_unnamed: bytes | None = None
        self.copying = False
        self.fence_after_sync = False
        self.ready_in_doubt = False
        self.fence_due = False
        self.saw_fatal = False

        self.queries = 0
        self.transactions = 0
        self.errors = 0
        self.error_codes: list[bytes] | None = None  # Since the runtime last collected them.

    def hold(self, data: bytes) -> None:
        if not self.held_size:
            self.held = data
        elif data:
            self.held_more = self.held_more or []
            self.held_more.append(data)
        self.held_size += len(data)

    def peek_held(self) -> bytes:
        if self.held_more is not None:
            self.held = b"".join([self.held, *self.held_more])
            self.held_more = None
        return self.held

    def take_held(self) -> bytes:
        data = self.peek_held()
        self.held = b""
        self.held_size = 0
        self.needed = 0
        return data

    def keep_named(self, name: bytes, statement: Statement) -> None:
        self.drop_named(name)
        self.named[name] = statement
        self.named_bytes += len(statement.body)

    def drop_named(self, name: bytes) -> Statement | None:
        statement = self.named.pop(name, None)
        if statement is not None:
            self.named_bytes -= len(statement.body)
        return statement

    def drop_all_named(self) -> None:
        self.named.clear()
        self.named_bytes = 0

    def named_refusal(self, statement: Statement) -> str | None:
        """Why one more statement cannot be kept, if it cannot."""
        if len(self.named) >= self.max_named:
            limit = f"max_client_prepared_statements is {self.max_named}"
        elif self.named_bytes + len(statement.body) > self.max_named_bytes:
            limit = f"max_client_prepared_bytes is {self.max_named_bytes}"
        else:
            return None
        return f"no room for another prepared statement in this session: {limit}"

    def record_effects(self, effects: Effects) -> None:
        self.dirty |= effects.flags
        if effects.databases_needed and self.close_connections is not None:
            self.close_connections(effects.databases_needed)
        if effects.flags & sql.PARSING:
            self.scope = None
        if effects.custom_names:
            self.custom_names = names = self.custom_names or set()
            if len(names | effects.custom_names) > CUSTOM_NAMES_LIMIT:
                self.dirty |= sql.UNTRACKED
            else:
                names |= effects.custom_names

    def record_error(self, sqlstate: bytes) -> None:
        self.errors += 1
        self.error_codes = codes = self.error_codes or []
        if len(codes) < _ERROR_CODES_LIMIT:
            codes.append(sqlstate)

    def was_just_discarded(self) -> bool:
        """Whether the client's last request left the session as it was at login."""
        reversible = not self.dirty & sql.IRREVERSIBLE
        return reversible and self.discarded_at == (self.queries, self.errors)

    def is_at_rest(self) -> bool:
        """Whether the backend owes nothing and waits for nothing."""
        server = self.server
        return (
            server is not None
            and not server.owed
            and not (self.unsynced or self.skipping or self.stalled or self.fence_due)
            and (self.request_left == 0 or self.dropping)
            and self.needed <= self.stream_size
            and server.reply_left == 0
            and not server.partial
        )

    def detach(self) -> None:
        server = self.server
        if self.lent is not None and server is not None:
            server.cache.to_close.extend(self.lent)
        self.lent = None
        self.portals = None
        self.mixed = False
        self.server = None
        if self.scope is None:
            self.scope = parse_scope(self.settings)
