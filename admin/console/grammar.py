"""A console's table of commands, and how text is matched against it."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.process.stopping import StopMode
from pgbaton.admin.console.results import Column, Row, columns
from pgbaton.protocol.sql.tokens import QUOTED, STRING, WORD, Token, statements

_MAX_KEYWORDS = 3


class ShutDown(Protocol):
    def __call__(self, mode: StopMode = "default") -> None: ...


@dataclass(frozen=True)
class Pooler:
    """Everything that a command can act on."""

    control: Control
    reload: Callable[[], Awaitable[list[str]]]  # Returns warnings, or raises ControlError.
    shut_down: ShutDown
    # Takes a key and a value, and is otherwise like `reload`.
    set_setting: Callable[[str, str], Awaitable[list[str]]] = field(kw_only=True)
    upgrade: Callable[[], Awaitable[None]] | None = field(default=None, kw_only=True)
    # Tells the other processes, if there are any, of a valid filter.
    set_log_filter: Callable[[str], Awaitable[None]] | None = field(default=None, kw_only=True)


@dataclass
class ConsoleSession:
    """What commands may change about the connection they came from."""

    prepared: dict[bytes, "ConsoleStatement | None"] = field(default_factory=dict)
    in_transaction: bool = False
    warnings: list[str] = field(default_factory=list)  # Sent with the command's result.
    notices: list[tuple[str, str]] = field(default_factory=list)  # Likewise; text and detail.


@dataclass(frozen=True)
class Call:
    pooler: Pooler
    session: ConsoleSession
    argument: str | None


Handler = Callable[[Call], Awaitable[Iterable[Row] | None]]


@dataclass(frozen=True)
class Command:
    run: Handler
    tag: str
    columns: tuple[Column, ...] = ()
    argument: str = ""  # As help shows it: `[optional]`, `<required>`, or empty for none.
    summary: str = ""  # Without one, help leaves the command out.
    read_only: bool = False  # Anything else is for the admin alone.
    open_ended: bool = False  # It may wait for ever, and loses nothing by being cut short.
    secret_argument: bool = False  # It is kept out of the log.


def report(run: Handler, shape: str, summary: str) -> Command:
    return Command(run, "SHOW", columns(shape), summary=summary, read_only=True)


@dataclass(frozen=True)
class ConsoleStatement:
    name: str
    command: Command
    argument: str | None


@dataclass(frozen=True)
class ConsoleGrammar:
    commands: Mapping[str, Command]  # By their keywords, in upper case.
    unknown: Callable[[str], ControlError]  # Given the first keyword of what matched nothing.
    parameters: Mapping[bytes, bytes] = field(default_factory=dict)  # Reported at login.

    def denied(self, statement: ConsoleStatement) -> ControlError:
        return ControlError(f"{statement.name} needs the admin login", "42501")

    def parse(self, sql: bytes) -> list[ConsoleStatement]:
        return [self.match(sql, words) for words in statements(sql)]

    def match(self, sql: bytes, words: list[Token]) -> ConsoleStatement:
        keywords = [_text(word.text).upper() if word.kind == WORD else "" for word in words]
        for length in range(min(len(words), _MAX_KEYWORDS), 0, -1):
            name = " ".join(keywords[:length])
            if (command := self.commands.get(name)) is None:
                continue
            rest = words[length:]
            if keywords[0] == "SET" and rest and sql[rest[0].start : rest[0].end].upper() in _TO:
                rest = rest[1:]
            if (rest and not command.argument) or (not rest and command.argument.startswith("<")):
                raise ControlError(f"usage: {name} {command.argument}".rstrip(), "42601")
            return ConsoleStatement(name, command, argument_of(sql, rest))
        raise self.unknown(keywords[0])


_TO = (b"=", b"TO")


def argument_of(sql: bytes, words: list[Token]) -> str | None:
    """Unquoted text is taken as typed, since names of pools keep their case and punctuation."""
    if not words:
        return None
    if len(words) == 1 and words[0].kind in (QUOTED, STRING):
        return _text(words[0].text)
    return _text(sql[words[0].start : words[-1].end])


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")
