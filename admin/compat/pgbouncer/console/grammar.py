"""Assembles the commands, and matches text against them with PgBouncer's words and errors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.topology.settings import General
from pgbaton.admin.compat.pgbouncer import RELEASE
from pgbaton.admin.compat.pgbouncer.console import connections, pools, process, statistics  # noqa: F401
from pgbaton.admin.compat.pgbouncer.console.commands import COMMANDS, refusal, setter
from pgbaton.admin.compat.pgbouncer.console.tables import REPORTS
from pgbaton.admin.console.grammar import (
    Call,
    Command,
    ConsoleGrammar,
    ConsoleStatement,
    argument_of,
    report,
)
from pgbaton.admin.console.native import NATIVE
from pgbaton.admin.console.results import Row
from pgbaton.protocol.sql.tokens import WORD, Token

_PARAMETERS = {
    b"server_version": f"{RELEASE}/bouncer".encode(),
    b"client_encoding": b"UTF8",
    b"server_encoding": b"UTF8",
    b"DateStyle": b"ISO",
    b"TimeZone": b"GMT",
    b"standard_conforming_strings": b"on",
    b"is_superuser": b"on",
}
_FOR_DRIVERS = {
    "client_encoding": "UTF-8",
    "default_transaction_isolation": "read committed",
    "standard_conforming_strings": "on",
    "datestyle": "ISO",
    "timezone": "GMT",
}
# By report: a column of today, and the name that it had in PgBouncer 1.7.
_OLD_NAMES = {
    "SHOW STATS": ("total_query_count", "total_requests"),
    "SHOW DATABASES": ("reserve_pool_size", "reserve_pool"),
}


def _invalid(text: str) -> ControlError:
    return refusal(f"invalid command '{text}', use SHOW HELP;")


class _PgbouncerGrammar(ConsoleGrammar):
    def denied(self, statement: ConsoleStatement) -> ControlError:
        return refusal("admin access needed")

    def match(self, sql: bytes, words: list[Token]) -> ConsoleStatement:
        keywords = [w.text.decode(errors="replace") if w.kind == WORD else "?" for w in words]
        if keywords[0] == "select":
            keywords[0] = "show"
        for length in (3, 2, 1):
            name, rest = " ".join(keywords[:length]).upper(), words[length:]
            if (command := self.commands.get(name)) is None:
                continue
            if keywords[0] == "set":
                return super().match(sql, words)
            is_one_word = all(left.end == right.start for left, right in pairwise(rest))
            if not rest or (command.argument and is_one_word):
                return ConsoleStatement(name, command, argument_of(sql, rest))
        if keywords[0] == "set" and len(words) > 3 and words[2].text in (b"=", b"to"):
            key, value = words[1].text.decode(errors="replace"), argument_of(sql, words[3:])
            return ConsoleStatement(f"SET {key}", setter(key, value or ""), value)
        raise _invalid(sql.decode(errors="replace"))


async def _constant(value: str, call: Call) -> Iterable[Row]:
    return [(value,)]


async def _ignore(call: Call) -> None:
    call.session.notices.append(("SET ignored", ""))


def _driver_commands() -> dict[str, Command]:
    commands = {}
    for name, value in _FOR_DRIVERS.items():
        commands[f"SHOW {name.upper()}"] = report(partial(_constant, value), f"{name}:t", "")
        commands[f"SET {name.upper()}"] = Command(_ignore, "SET", argument="<v>", read_only=True)
    return commands


def _own_commands() -> dict[str, Command]:
    """pgbaton's. A report whose name PgBouncer has taken is `SHOW PGBATON <name>`."""
    return {
        name.replace(" ", " PGBATON ") if name in REPORTS else name: command
        for name, command in NATIVE.commands.items()
        if name not in COMMANDS and name != "SHOW HELP"
    }


def _usage(commands: Mapping[str, Command]) -> str:
    return "".join(f"\n\t{name} {each.argument}".rstrip() for name, each in commands.items())


async def _help(call: Call) -> None:
    own = {name: command for name, command in _own_commands().items() if command.summary}
    usage = f"\n\tSHOW HELP{_usage(REPORTS)}\n\tSET key = arg{_usage(COMMANDS | own)}"
    call.session.notices.append(("Console usage", usage))


def _with_old_name(command: Command, name: str, old_name: str) -> Command:
    index = [column.name for column in command.columns].index(name)

    async def run(call: Call) -> Iterable[Row]:
        return ((*row, row[index]) for row in await command.run(call) or ())

    old_column = command.columns[index]._replace(name=old_name)
    return replace(command, run=run, columns=(*command.columns, old_column))


def grammar_for(general: General) -> ConsoleGrammar:
    commands = _own_commands() | _driver_commands() | REPORTS | COMMANDS
    commands["SHOW HELP"] = report(_help, "", "")
    if general.console_legacy_columns:
        commands |= {key: _with_old_name(commands[key], *pair) for key, pair in _OLD_NAMES.items()}
    return _PgbouncerGrammar(commands, _invalid, _PARAMETERS)
