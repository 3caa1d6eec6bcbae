"""Requests that name a prepared statement, rewritten to work on any backend.

A client's Parse always reaches the server, under a fresh alias, so it sees today's tables. A
statement that a backend lacks is prepared again, and runs only if its columns are unchanged.
Each function follows the convention of `requests._request`.
"""

from pgbaton.protocol import octets, queues, wire
from pgbaton.protocol.relay import resets, sequences, slots
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.slots import Slot
from pgbaton.protocol.relay.statements import (
    ALIAS_PREFIX,
    MISSING_ALIAS,
    Plan,
    Statement,
    shape_of,
    shared_plan,
)
from pgbaton.protocol.sql import effects as sql
from pgbaton.protocol.sql import scan
from pgbaton.protocol.sql.effects import Effects

_PLAIN = Slot(slots.PLAIN)
_HIDDEN = Slot(slots.PLAIN, True)
_EXECUTE = Slot(slots.EXECUTE)
_EMPTY_BODY = b"\0\0\0"
FAILING_REQUEST = wire.message(b"D", b"S" + MISSING_ALIAS + b"\0")
# Drivers prepare again when they see this routine's name.
_SHAPE_ERROR = wire.error_from_fields(
    {
        b"S": b"ERROR",
        b"V": b"ERROR",
        b"C": b"0A000",
        b"M": b"cached plan must not change result type",
        b"F": b"plancache.c",
        b"R": b"RevalidateCachedQuery",
    }
)
_LONG_NAME_ERROR = wire.error_response("42622", "portal or statement name is too long", "ERROR")


def _parse_request(name: bytes, body: bytes) -> bytes:
    return wire.message(b"P", name + b"\0" + body)


def _statement_request(kind: bytes, name: bytes) -> bytes:
    return wire.message(kind, b"S" + name + b"\0")


def _expect(server: ServerState, kind: int, hidden: bool, name: bytes | None) -> Slot:
    slot = Slot.__new__(Slot)
    slot.fill(kind, hidden)
    slot.name = name
    queues.push(server.owed, slot)
    return slot


def _block_on(c: Conversation, slot: Slot) -> None:
    slot.blocks = True
    c.blockers += 1


def blocking_slot(c: Conversation, kind: int, effects: Effects) -> Slot:
    slot = Slot(kind)
    slot.effects = effects
    _block_on(c, slot)
    return slot


def wait(c: Conversation) -> bytes:
    c.stalled = True
    return wire.FLUSH


def _names_unsettled(c: Conversation) -> bool:
    return c.changes > 0 and c.changes_pipeline != c.pipeline


def _record_change(c: Conversation) -> None:
    c.changes += 1
    c.changes_pipeline = c.pipeline


def _unknown(c: Conversation, name: bytes) -> bytes:
    """What to call a statement we have no record of; SQL PREPARE may have made it."""
    return MISSING_ALIAS if c.aliases and name.startswith(ALIAS_PREFIX) else name


def close_unused(server: ServerState) -> bytes:
    names, server.cache.to_close = server.cache.to_close, []
    for name in names:
        _expect(server, slots.CLOSE_UNUSED, True, name)
    return b"".join([_statement_request(b"C", name) for name in names])


def replace_unnamed(
    c: Conversation, server: ServerState, slot: Slot, statement: Statement | None
) -> None:
    slot.previous = c.unnamed
    slot.statement = statement
    c.unnamed = server.unnamed = statement
    c.unnamed_changes += 1
    c.unnamed_pipeline = c.pipeline
    c.portal_of_unnamed = None


def record_unmapped(c: Conversation, effects: Effects | None) -> None:
    """For SQL whose parameters we will not see."""
    if effects is not None:
        c.record_effects(effects)
        if effects.name_parameters:
            c.dirty |= sql.UNTRACKED


def parse(c: Conversation, server: ServerState, data: bytes, start: int, end: int) -> bytes | None:
    name_end = octets.find_nul(data, start + 5, end)
    text_end = octets.find_nul(data, name_end + 1, end) if name_end >= 0 else -1
    if text_end < 0:
        queues.push(server.owed, _PLAIN)  # Malformed: the server says how.
        return None
    effects = scan.effects_between(data, name_end + 1, text_end)
    if effects is not None and effects.flags & sql.STATEMENTS:
        preparation = lend_names(c, server, effects, False)
        if c.stalled:
            return preparation
    if effects is not None and (preparation := sequences.before_first_request(c, server, effects)):
        return preparation + wait(c)
    statement = Statement.__new__(Statement)
    statement.fill(octets.piece(data, name_end + 1, end), effects)
    if name_end == start + 5:
        replace_unnamed(c, server, _expect(server, slots.PARSE_UNNAMED, False, None), statement)
        return None
    if not c.aliases:
        record_unmapped(c, effects)
        c.dirty |= sql.PINS
        queues.push(server.owed, _PLAIN)
        return None
    if _names_unsettled(c) or (c.prepared_in_sql and c.changes):
        return wait(c)

    name = data[start + 5 : name_end]
    alias = server.cache.new_alias()
    if name[: sql.NAME_LIMIT] in c.named or name[: sql.NAME_LIMIT] in c.prepared_in_sql:
        # Taking the alias first makes the server itself refuse the duplicate.
        server.cache.to_close.append(alias)
        server.owed.append(_HIDDEN)
        _expect(server, slots.PLAIN, False, name)
        return _parse_request(alias, _EMPTY_BODY) + _parse_request(alias, statement.body)

    if (refusal := c.named_refusal(statement)) is not None:
        return _force_error(c, server, wire.error_response("53400", refusal, "ERROR"))
    statement.plan = plan = Plan(statement.body, None, c.scope)
    c.keep_named(name[: sql.NAME_LIMIT], statement)
    server.cache.parses += 1
    server.cache.add(plan, alias)
    closes = close_unused(server)
    for slot in (
        _expect(server, slots.PARSE_NAMED, False, name),
        _expect(server, slots.LEARN_SHAPE, True, name),
    ):
        slot.statement = statement
        slot.plan = plan
        _record_change(c)
    return closes + _parse_request(alias, plan.body) + _statement_request(b"D", alias)


def _force_error(c: Conversation, server: ServerState, error: bytes) -> bytes:
    c.shape_changed = False
    c.dropping = True
    _expect(server, slots.FORCED_ERROR, True, None).data = error
    return FAILING_REQUEST


def refuse_pin(c: Conversation, server: ServerState, effects: Effects) -> bytes | None:
    if effects.flags & sql.WILL_PIN and c.pin_refusal is not None and (text := c.pin_refusal()):
        return _force_error(c, server, wire.error_response("53400", text, "ERROR"))
    return None


def _verify(c: Conversation, server: ServerState, alias: bytes, plan: Plan) -> bytes:
    slot = _expect(server, slots.VERIFY_SHAPE, True, None)
    slot.plan = plan
    slot.count = len(alias)
    _block_on(c, slot)
    return _statement_request(b"D", alias) + wait(c)


def _find_alias(c: Conversation, server: ServerState, statement: Statement) -> bytes | None:
    plan = statement.plan
    assert plan is not None
    if plan.scope is not c.scope and plan.scope is not None and plan.shape is not None:
        # The server may parse it again under the new settings, so others must not get it.
        statement.plan = Plan(plan.body, plan.shape, None)
        server.cache.move(plan, statement.plan)
        plan = statement.plan
        if plan not in server.cache.aliases:
            statement.plan = plan = shared_plan(plan.body, plan.shape or b"", c.scope)
    return server.cache.find(plan)


def _reprepare(c: Conversation, server: ServerState, name: bytes, plan: Plan) -> bytes:
    if plan.shape is None and c.changes:
        return wait(c)  # Evicted before the server has described it.
    server.cache.misses += 1
    alias = server.cache.new_alias()
    server.cache.add(plan, alias)
    closes = close_unused(server)
    _expect(server, slots.REPREPARE, True, name).plan = plan
    return closes + _parse_request(alias, plan.body) + _verify(c, server, alias, plan)


def _restore_unnamed(c: Conversation, server: ServerState) -> bytes:
    """Makes the backend's unnamed statement this client's, or stalls until it can."""
    if c.unnamed_changes and c.unnamed_pipeline != c.pipeline:
        return wait(c)
    statement = c.unnamed
    # Absence is never assumed: a Query that the server cannot read destroys nothing.
    if server.unnamed is statement and statement is not None:
        return b""
    server.unnamed = statement
    _expect(server, slots.REPREPARE_UNNAMED, True, None)
    c.unnamed_changes += 1
    c.unnamed_pipeline = c.pipeline
    if statement is None:
        return _statement_request(b"C", b"")
    request = _parse_request(b"", statement.body)
    if statement.description is None:
        return request
    plan = Plan(statement.body, shape_of(statement.description), None)
    return request + _verify(c, server, b"", plan)


def bind(c: Conversation, server: ServerState, data: bytes, start: int, end: int) -> bytes | None:
    portal_end = octets.find_nul(data, start + 5, end)
    name_end = octets.find_nul(data, portal_end + 1, end) if portal_end >= 0 else -1
    if name_end < 0:
        if int.from_bytes(data[start + 1 : start + 5]) >= end - start:
            return _force_error(c, server, _LONG_NAME_ERROR)  # It could name anyone's statement.
        queues.push(server.owed, _PLAIN)
        return None
    if c.shape_changed:
        return _force_error(c, server, _SHAPE_ERROR)
    unnamed = name_end == portal_end + 1
    name = octets.piece(data, portal_end + 1, name_end)
    if unnamed:
        statement = c.unnamed
    elif _names_unsettled(c):
        return wait(c)
    else:
        statement = c.named.get(name if len(name) <= 63 else name[: sql.NAME_LIMIT])
    effects = statement.effects if statement is not None else None
    if effects is not None and effects.flags & sql.STATEMENTS:
        preparation = lend_names(c, server, effects, False)
        if c.stalled:
            return preparation
    if effects is not None:
        if (refusal := refuse_pin(c, server, effects)) is not None:
            return refusal
        if preparation := sequences.before_first_request(c, server, effects):
            return preparation + wait(c)

    replacement = None
    if unnamed:
        if statement is None or server.unnamed is not statement or c.unnamed_pipeline != c.pipeline:
            preparation = _restore_unnamed(c, server)
            if c.stalled:
                return preparation
            replacement = preparation + data[start:end]
        c.portal_of_unnamed = octets.piece(data, start + 5, portal_end)
        queues.push(server.owed, _PLAIN)
    else:
        if statement is None:
            alias: bytes | None = _unknown(c, name)
            c.dirty |= sql.SETTINGS | sql.PINS
        else:
            alias = _find_alias(c, server, statement)
        if alias is None:
            assert statement is not None and statement.plan is not None
            return _reprepare(c, server, name, statement.plan)
        server.cache.hits += statement is not None
        c.portal_of_unnamed = None
        _expect(server, slots.PLAIN, False, name).statement = statement
        replacement = octets.renamed(data, start, end, portal_end + 1, name_end, alias)
    if effects is not None or c.portals is not None:
        _record_portal(c, data[start + 5 : portal_end], effects, data[name_end + 1 : end])
    return replacement


def _record_portal(c: Conversation, portal: bytes, effects: Effects | None, rest: bytes) -> None:
    if c.portals is not None:
        c.portals.pop(portal, None)
    if effects is None:
        return
    c.record_effects(effects)
    if effects.flags & (sql.STATEMENTS | sql.RESETS) or sequences.may_read_foreign(c, effects):
        c.portals = c.portals or {}
        c.portals[portal] = effects
    if effects.name_parameters:
        c.record_effects(_settings_named_by_parameters(effects, rest))


def _settings_named_by_parameters(effects: Effects, rest: bytes) -> Effects:
    named = Effects()
    try:
        # After the format codes, parameters are laid out as the columns of a DataRow.
        values = wire.data_row_values(rest[2 + 2 * int.from_bytes(rest[:2]) :])
        for number in effects.name_parameters:
            named.record_setting(values[number - 1] or b"")
    except (wire.ProtocolError, IndexError):
        named.flags |= sql.UNTRACKED | sql.PARSING
    return named


def execute(
    c: Conversation, server: ServerState, data: bytes, start: int, end: int
) -> bytes | None:
    effects = (c.portals or {}).get(data[start + 5 : end].partition(b"\0")[0])
    if effects is None:
        server.owed.append(_EXECUTE)
        return None
    preparation = lend_names(c, server, effects, False)
    if c.stalled:
        return preparation
    preparation = sequences.before_execute(c, server, effects)
    server.owed.append(blocking_slot(c, slots.EXECUTE, effects))
    return preparation + data[start:end] + resets.after_execute(c, server, effects) + wire.FLUSH


def describe(
    c: Conversation, server: ServerState, data: bytes, start: int, end: int
) -> bytes | None:
    if end - start < 7 or data[start + 5] != 83 or data[end - 1] != 0:  # Not S: a portal.
        statement = c.unnamed
        if statement is not None and c.portal_of_unnamed == octets.piece(data, start + 6, end - 1):
            _expect(server, slots.DESCRIBE_UNNAMED, False, None).statement = statement
        else:
            queues.push(server.owed, _PLAIN)
        return None
    if c.shape_changed:
        return _force_error(c, server, _SHAPE_ERROR)
    name = data[start + 6 : end - 1]
    if not name:
        preparation = _restore_unnamed(c, server)
        if c.stalled:
            return preparation
        _expect(server, slots.DESCRIBE_UNNAMED, False, None).statement = c.unnamed
        return preparation + data[start:end]
    if _names_unsettled(c):
        return wait(c)
    statement = c.named.get(name[: sql.NAME_LIMIT])
    alias = _unknown(c, name) if statement is None else _find_alias(c, server, statement)
    preparation = b""
    if alias is None:
        assert statement is not None and statement.plan is not None
        if statement.plan.shape != b"":
            return _reprepare(c, server, name, statement.plan)
        # Without columns the text is not looked at, even in a failed transaction.
        alias = server.cache.new_alias()
        server.cache.to_close.append(alias)
        server.owed.append(_HIDDEN)
        body = statement.plan.body
        preparation = _parse_request(alias, body[body.index(b"\0") :])
    _expect(server, slots.PLAIN, False, name).statement = statement
    return preparation + _statement_request(b"D", alias)


def close(c: Conversation, server: ServerState, data: bytes, start: int, end: int) -> bytes | None:
    c.dirty |= sql.UNPINS  # It may close a held cursor, or a statement prepared in SQL.
    if end - start < 7 or data[start + 5] != 83 or data[end - 1] != 0:
        queues.push(server.owed, _PLAIN)
        return None
    name = data[start + 6 : end - 1][: sql.NAME_LIMIT]
    if not name:
        replace_unnamed(c, server, _expect(server, slots.CLOSE_UNNAMED, False, None), None)
        return None
    if _names_unsettled(c):
        return wait(c)
    # The alias stays: other clients may share it.
    _expect(server, slots.CLOSE_NAMED, False, name).previous = c.drop_named(name)
    _record_change(c)
    if c.lent is not None and c.lent.pop(name, None) is not None:
        server.cache.to_close.append(name)
    return _statement_request(b"C", _unknown(c, name))


def lend_names(c: Conversation, server: ServerState, effects: Effects, for_query: bool) -> bytes:
    """Gives statements that SQL refers to their real names on the backend, stalling meanwhile."""
    if c.changes:
        return wait(c)
    requests = []
    for name, executed in effects.statement_names.items():
        statement = c.named.get(name)
        if c.aliases and name.startswith(ALIAS_PREFIX):
            server.in_doubt = True
        if statement is None:
            continue
        c.lent = c.lent or {}
        if name in c.lent and (c.lent[name] or not executed):
            continue
        c.lent[name] = executed
        if executed:
            record_unmapped(c, statement.effects)
        server.owed.append(_HIDDEN)
        slot = _expect(server, slots.LEND_NAME, True, name)
        slot.count = for_query
        _block_on(c, slot)
        requests.append(_statement_request(b"C", name))
        requests.append(_parse_request(name, statement.body if executed else _EMPTY_BODY))
    return b"".join(requests) + wait(c) if requests else b""
