"""What a piece of SQL may do to its session. Every guess errs toward "it may"."""

import re
from typing import Final, NamedTuple

from pgbaton.protocol.sql.encodings import possible_texts
from pgbaton.protocol.sql.shared_objects import (
    database_needed_alone,
    may_change_logins,
    may_change_password,
)
from pgbaton.protocol.sql.tokens import PARAMETER, QUOTED, STRING, SYMBOL, WORD, Token, statements

SETTINGS: Final = 1  # A setting may outlive the transaction.
PINS: Final = 2  # State that cannot move to another backend may have been made.
UNPINS: Final = 4  # Such state may be gone.
PARSING: Final = 8  # The same text may now parse differently, if only for this transaction.
UNTRACKED: Final = 16  # State may have been made that no query can list.
IRREVERSIBLE: Final = 32  # ...and that no reset removes.
STATEMENTS: Final = 64  # Prepared statements are named or dropped in SQL.
RESETS: Final = 128  # A setting goes back to its default.
WILL_PIN: Final = 256  # PINS, beyond reasonable doubt.
SEQUENCES: Final = 512  # It reads what nextval left in the session.
LOGINS: Final = 1024  # Who may log in, or with which defaults, may change.
PASSWORDS: Final = 2048  # LOGINS, by a new password.

EVERYTHING: Final = b""  # What DISCARD ALL resets.
NAME_LIMIT: Final = 63
# PostgreSQL re-parses by itself when search_path differs, so it is not listed here.
PARSE_SETTINGS: Final = frozenset(
    (
        b"array_nulls",
        b"backslash_quote",
        b"client_encoding",
        b"datestyle",
        b"intervalstyle",
        b"lc_monetary",
        b"standard_conforming_strings",
        b"timezone",
        b"timezone_abbreviations",
        b"transform_null_equals",
        b"xmloption",
    )
)
# A role can come to have these set, and not be allowed to read them.
RESTRICTED_SETTINGS: Final = frozenset(
    (b"dynamic_library_path", b"extension_control_path", b"session_preload_libraries")
)
_SPELLINGS: Final = {
    b"time": b"timezone",
    b"names": b"client_encoding",
    b"xml": b"xmloption",
    b"schema": b"search_path",
}
_BY_COMMAND: Final = {
    b"create": PINS,
    b"listen": PINS | WILL_PIN,
    b"drop": UNPINS,
    b"close": UNPINS,
    b"unlisten": UNPINS,
    b"load": UNTRACKED | IRREVERSIBLE,
}
_BY_WORD: Final = {
    b"pg_advisory_lock": PINS | WILL_PIN,
    b"pg_advisory_lock_shared": PINS | WILL_PIN,
    b"pg_try_advisory_lock": PINS | WILL_PIN,
    b"pg_try_advisory_lock_shared": PINS | WILL_PIN,
    b"pg_advisory_unlock": UNPINS,
    b"pg_advisory_unlock_shared": UNPINS,
    b"pg_advisory_unlock_all": UNPINS,
    b"pg_temp": PINS,
    b"currval": SEQUENCES,
    b"lastval": SEQUENCES,
    b"setseed": UNTRACKED | IRREVERSIBLE,
    b"dblink_connect": UNTRACKED | IRREVERSIBLE,
    b"dblink_connect_u": UNTRACKED | IRREVERSIBLE,
    b"pg_replication_origin_session_setup": UNTRACKED | IRREVERSIBLE,
    b"pg_backup_start": UNTRACKED | IRREVERSIBLE,
    b"pg_start_backup": UNTRACKED | IRREVERSIBLE,
    # A slot may be temporary, and then lasts as long as its backend.
    b"pg_create_physical_replication_slot": UNTRACKED | IRREVERSIBLE,
    b"pg_create_logical_replication_slot": UNTRACKED | IRREVERSIBLE,
    b"pg_copy_physical_replication_slot": UNTRACKED | IRREVERSIBLE,
    b"pg_copy_logical_replication_slot": UNTRACKED | IRREVERSIBLE,
}
# These may name a function and not call it.
_MENTIONING_COMMANDS: Final = (b"create", b"alter", b"explain", b"grant", b"revoke", b"comment")
_DOTTED_NAME = re.compile(rb"(?<![\w$.\x80-\xff])[\w$\x80-\xff]++(?:\.[\w$\x80-\xff]++)++")
_SETTING_NAME = re.compile(rb"[\w$.\x80-\xff]{1,255}")
_TRUE: Final = frozenset((b"true", b"t", b"on", b"yes", b"y", b"1"))


class Reset(NamedTuple):
    name: bytes
    local: bool
    ordinal: int  # Which statement of the text...
    end: int  # ...and where it ends.


class Effects:
    def __init__(self, flags: int = 0) -> None:
        self.flags = flags
        # pg_settings does not list custom settings, so their names must come from the text.
        self.custom_names: set[bytes] = set()
        self.name_parameters: set[int] = set()  # Bind parameters that name a setting.
        self.statement_names: dict[bytes, bool] = {}  # True when the statement is executed.
        self.deallocated: list[bytes] = []  # In the order of their command tags.
        self.prepared: list[bytes] = []  # Likewise.
        self.resets: list[Reset] = []
        self.databases_needed: set[bytes] = set()  # Free of other sessions.
        self.statement_count = 0
        self.ambiguous = False  # Its resets are unknown until the session's settings are.

    def record_reset(self, name: bytes, local: bool, statement: list[Token]) -> None:
        self.flags |= RESETS
        self.resets.append(Reset(name, local, self.statement_count, statement[-1].end))

    def record_setting(self, name: bytes, local: bool = False) -> None:
        name = name.lower()
        if name in PARSE_SETTINGS:
            self.flags |= PARSING
        if local:
            return
        self.flags |= SETTINGS
        if name == b"seed":
            self.flags |= UNTRACKED | IRREVERSIBLE
        elif not _SETTING_NAME.fullmatch(name):
            self.flags |= UNTRACKED
        elif b"." in name or name in RESTRICTED_SETTINGS:
            self.custom_names.add(name)


def analyse(sql: bytes) -> Effects | None:
    effects = read_as(sql, backslash_escapes=False)
    if b"\\" in sql:
        # Where a string ends depends on settings; take the worst of all readings.
        readings = [(text, escapes) for text in possible_texts(sql) for escapes in (False, True)]
        for text, escapes in readings[1:]:
            other = read_as(text, escapes)
            effects.flags |= other.flags & ~WILL_PIN
            if (other.resets, other.statement_count) != (effects.resets, effects.statement_count):
                effects.resets, effects.ambiguous = [], True
            effects.custom_names |= other.custom_names
            effects.name_parameters |= other.name_parameters
    return effects if effects.flags else None


def read_as(sql: bytes, backslash_escapes: bool) -> Effects:
    effects = Effects()
    for statement in statements(sql, backslash_escapes):
        _command(statement, effects)
        certain = effects.flags & WILL_PIN
        _calls(statement, effects)
        if word_at(statement, 0) in _MENTIONING_COMMANDS:
            effects.flags = effects.flags & ~WILL_PIN | certain
        if may_change_logins(statement):
            effects.flags |= LOGINS | (PASSWORDS if may_change_password(statement) else 0)
            effects.databases_needed.update(filter(None, [database_needed_alone(statement)]))
        effects.statement_count += 1
    return effects


def word_at(statement: list[Token], index: int) -> bytes:
    if index < len(statement) and statement[index].kind == WORD:
        return statement[index].text
    return b""


def _is_symbol(statement: list[Token], index: int, text: bytes) -> bool:
    return index < len(statement) and statement[index][:2] == (SYMBOL, text)


def setting_name_at(statement: list[Token], index: int) -> tuple[bytes, int]:
    """The name of the setting spelt from `index`, and the index after it."""
    parts = []
    while index < len(statement) and statement[index].kind in (WORD, QUOTED):
        parts.append(statement[index].text)
        index += 1
        if not _is_symbol(statement, index, b"."):
            break
        index += 1
    name = b".".join(parts).lower()
    return _SPELLINGS.get(name, name), index


def _command(statement: list[Token], effects: Effects) -> None:
    command, second = word_at(statement, 0), word_at(statement, 1)
    effects.flags |= _BY_COMMAND.get(command, 0)
    if command in (b"set", b"reset"):
        _set(statement, effects)
    elif command == b"discard":
        effects.flags |= UNPINS
        if second == b"all":
            effects.flags |= SETTINGS | PARSING | STATEMENTS
            effects.record_reset(EVERYTHING, False, statement)
    elif command == b"declare":
        pairs = ((word_at(statement, i), word_at(statement, i + 1)) for i in range(len(statement)))
        if (b"with", b"hold") in pairs:
            effects.flags |= PINS | WILL_PIN
    elif command == b"deallocate":
        effects.flags |= UNPINS | STATEMENTS
        if word_at(statement, len(statement) - 1) != b"all":
            effects.deallocated.append(_statement_name(statement[-1], effects, executed=False))
    elif command == b"prepare" and len(statement) > 2 and statement[2].kind != STRING:
        effects.flags |= PINS | WILL_PIN
        effects.prepared.append(_statement_name(statement[1], effects, executed=False))
    elif command in (b"execute", b"explain", b"create"):
        _execute(statement, effects)
        words = [word_at(statement, index) for index in range(len(statement))]
        if command == b"explain" and b"create" in words:
            effects.flags |= PINS  # With ANALYZE it runs.
        elif command == b"create" and _names_temporary(words):
            effects.flags |= 0 if b"drop" in words else WILL_PIN  # ON COMMIT DROP
    elif command == b"do":
        _code_block(statement, effects)
    elif command == b"update" and any(token.text == b"pg_settings" for token in statement):
        effects.flags |= SETTINGS | PARSING


def _names_temporary(words: list[bytes]) -> bool:
    """Only ahead of the kind of object is the word a keyword."""
    kinds = (word for word in words[1:] if word not in (b"or", b"replace", b"local", b"global"))
    return next(kinds, b"") in (b"temp", b"temporary")


def _set(statement: list[Token], effects: Effects) -> None:
    scope = word_at(statement, 1)
    scoped = scope in (b"local", b"session") and not _is_symbol(statement, 2, b".")
    name, rest = setting_name_at(statement, 2 if scoped else 1)
    if name == b"authorization" or (name == b"session" and rest < len(statement)):
        name = b"session_authorization"
    last = word_at(statement, len(statement) - 1)
    to_default = last == b"default" or (last == b"local" and name == b"timezone")
    if name and (word_at(statement, 0) == b"reset" or to_default):
        effects.record_reset(name, scoped and scope == b"local", statement)
    if name == b"all":
        effects.flags |= SETTINGS | PARSING
    elif name not in (b"transaction", b"constraints"):
        effects.record_setting(name, local=scoped and scope == b"local")
        if any(b"pg_temp" in token.text for token in statement):
            effects.flags |= PINS


def _statement_name(token: Token, effects: Effects, executed: bool) -> bytes:
    name = token.text[:NAME_LIMIT]
    effects.flags |= STATEMENTS
    effects.statement_names[name] = executed or effects.statement_names.get(name, False)
    return name


def _execute(statement: list[Token], effects: Effects) -> None:
    for index in range(len(statement) - 1):
        if word_at(statement, index) == b"execute":
            # The text behind the name is out of sight.
            effects.flags |= SETTINGS | PINS
            _statement_name(statement[index + 1], effects, executed=True)


def _code_block(statement: list[Token], effects: Effects) -> None:
    effects.flags |= SETTINGS | PINS | PARSING
    for token in statement:
        if token.kind == STRING:
            effects.custom_names.update(_DOTTED_NAME.findall(token.text.lower()))
            certain = effects.flags & WILL_PIN
            for inner in statements(token.text):
                _calls(inner, effects)
            effects.flags = effects.flags & ~WILL_PIN | certain


def _calls(statement: list[Token], effects: Effects) -> None:
    calls: list[list[list[Token]] | None] = []  # Arguments seen so far, for each open bracket.
    previous = b""
    selected = _selected_setting(statement)
    for token in statement:
        symbol = token.text if token.kind == SYMBOL else b""
        arguments = calls[-1] if calls else None
        if symbol == b")" and calls:
            if calls.pop() and arguments:
                _set_config(arguments, selected, effects)
        elif arguments and symbol == b",":
            arguments.append([])
        elif arguments:
            arguments[-1].append(token)
        if symbol == b"(":
            calls.append([[]] if previous == b"set_config" else None)
        name = token.text if token.kind in (WORD, QUOTED) else b""
        effects.flags |= _BY_WORD.get(name, 0)
        into_temp = previous == b"into" and name in (b"temp", b"temporary", b"local", b"global")
        if into_temp or name.startswith(b"pg_temp_"):
            effects.flags |= PINS
        previous = name


def _lone_value(argument: list[Token]) -> Token | None:
    """The argument's one token, ignoring a cast."""
    cast = len(argument) == 4 and _is_symbol(argument, 1, b":") and _is_symbol(argument, 2, b":")
    return argument[0] if len(argument) == 1 or cast else None


def _selected_setting(statement: list[Token]) -> Token | None:
    """The string in pg_dump's `SELECT ... FROM pg_settings WHERE name = '...'`."""
    ending = [token.text for token in statement[-6:-1] if token.kind in (WORD, SYMBOL)]
    if ending != [b"from", b"pg_settings", b"where", b"name", b"="]:
        return None
    words = [token.text for token in statement if token.kind == WORD]
    one_source = words[0] == b"select" and words.count(b"select") == words.count(b"from") == 1
    return statement[-1] if one_source and statement[-1].kind == STRING else None


def _set_config(arguments: list[list[Token]], selected: Token | None, effects: Effects) -> None:
    name, last = _lone_value(arguments[0]), _lone_value(arguments[-1])
    if name is not None and name[:2] == (WORD, b"name"):
        name = selected
    local = last is not None and last.kind in (WORD, STRING) and last.text.lower() in _TRUE
    if last is not None and last.kind == WORD and last.text != b"true":
        local = False  # A column, whatever it is called.
    if name is not None and name.kind == STRING:
        effects.record_setting(name.text, local)
    elif local:
        effects.flags |= PARSING
    elif name is not None and name.kind == PARAMETER:
        effects.flags |= SETTINGS
        effects.name_parameters.add(int(name.text))
    else:
        effects.flags |= UNTRACKED | PARSING
