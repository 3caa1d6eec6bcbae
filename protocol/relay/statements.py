"""Prepared statements as clients know them, and as backends hold them."""

from collections import OrderedDict
from weakref import WeakValueDictionary

from pgbaton.protocol.session.values import Values
from pgbaton.protocol.sql.effects import Effects

ALIAS_PREFIX = b"pgbaton_"
# Aliases count from 1, so this one never exists.
MISSING_ALIAS = ALIAS_PREFIX + b"0"
_CACHE_BYTES_LIMIT = 16 << 20


class Plan:
    """A statement that a backend can hold. Clients with the same Plan share one alias."""

    def __init__(self, body: bytes, shape: bytes | None, scope: Values | None) -> None:
        self.body = body  # The Parse message after the name: text and parameter types.
        self.shape = shape  # The result columns; None until the server has described them.
        self.scope = scope  # The settings it was parsed under; None when it is not shared.
        self.uses = 0


_SHARED: WeakValueDictionary[tuple[bytes, bytes, Values], Plan] = WeakValueDictionary()


def shared_plan(body: bytes, shape: bytes, scope: Values | None) -> Plan:
    plan = Plan(body, shape, scope)
    return plan if scope is None else _SHARED.setdefault((body, shape, scope), plan)


def shared_plans() -> list[Plan]:
    return list(_SHARED.values())


def shape_of(description: bytes) -> bytes:
    """From a whole RowDescription or NoData message, what PostgreSQL requires to stay fixed."""
    if description[:1] != b"T":
        return b""
    columns = [description[5:7]]
    position = 7
    while (name_end := description.find(b"\0", position)) >= 0:
        # Name, type and modifier; not the source table or the format.
        columns.append(description[position : name_end + 1])
        columns.append(description[name_end + 7 : name_end + 17])
        position = name_end + 19
    return b"".join(columns)


def with_parameter_types(body: bytes, types: bytes) -> bytes:
    return body[: body.index(b"\0") + 1] + types


class Statement:
    """One Parse of one client."""

    def __init__(self, body: bytes, effects: Effects | None) -> None:
        self.fill(body, effects)

    def fill(self, body: bytes, effects: Effects | None) -> None:
        self.body = body
        self.effects = effects
        self.plan: Plan | None = None  # Named statements only.
        self.fingerprint: bytes | None = None  # Once batching has asked; empty if it has none.
        self.description: bytes | None = None  # Unnamed only: what the client was told.


# On the backend, but nobody's: the next user of the unnamed statement must replace it.
UNKNOWN_STATEMENT = Statement(b"", None)


class StatementCache:
    """The aliases that exist on one backend, least recently used first."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.aliases: OrderedDict[Plan, bytes] = OrderedDict()
        self.newest: Plan | None = None  # The last of them, if known.
        self.size_bytes = 0
        self.to_close: list[bytes] = []  # Exist on the backend, and nobody may use them.
        self.aliases_made = 0
        self.parses = 0
        self.hits = 0
        self.misses = 0

    def find(self, plan: Plan) -> bytes | None:
        alias = self.aliases.get(plan)
        if alias is not None:
            if plan is not self.newest:
                self.aliases.move_to_end(plan)
                self.newest = plan
            plan.uses += 1
        return alias

    def new_alias(self) -> bytes:
        self.aliases_made += 1
        return ALIAS_PREFIX + str(self.aliases_made).encode()

    def add(self, plan: Plan, alias: bytes) -> None:
        self.discard(plan)
        self.size_bytes += len(plan.body)
        while self.aliases and (
            len(self.aliases) >= self.limit or self.size_bytes > _CACHE_BYTES_LIMIT
        ):
            self.discard(next(iter(self.aliases)))
        self.aliases[plan] = alias

    def take(self, plan: Plan) -> bytes | None:
        self.newest = None
        alias = self.aliases.pop(plan, None)
        if alias is not None:
            self.size_bytes -= len(plan.body)
        return alias

    def discard(self, plan: Plan) -> None:
        alias = self.take(plan)
        if alias is not None:
            self.to_close.append(alias)

    def move(self, old: Plan, new: Plan) -> None:
        alias = self.take(old)
        if alias is not None:
            self.add(new, alias)

    def forget_all(self) -> None:
        self.aliases.clear()
        self.newest = None
        self.size_bytes = 0
