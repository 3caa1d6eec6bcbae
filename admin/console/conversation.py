"""Answers one console client, over the simple and the extended query protocol."""

import asyncio
import itertools
import logging
import struct
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.admin.console.access import Privilege
from pgbaton.admin.console.connection import ConsoleConnection
from pgbaton.admin.console.grammar import (
    Call,
    ConsoleGrammar,
    ConsoleSession,
    ConsoleStatement,
    Pooler,
)
from pgbaton.admin.console.results import Column, Row, data_row, row_description
from pgbaton.protocol import wire

log = logging.getLogger("pgbaton.console")

MAX_NAMED = 256  # Of prepared statements, and of portals.
MAX_SUSPENDED = 4  # Each holds a whole result.
_SLICE_S = 0.001
_WATCH_S = 0.5


@dataclass
class _Portal:
    statement: ConsoleStatement | None  # None for the empty query.
    binary: list[bool]
    rows: Iterator[Row] | None = None  # Once it has run.
    suspended: bool = False


def _shape(statement: ConsoleStatement | None) -> tuple[Column, ...]:
    return statement.command.columns if statement else ()


def _as_text(statement: ConsoleStatement | None) -> _Portal:
    return _Portal(statement, [False] * len(_shape(statement)))


class _Fields:
    """Reads a message's body from left to right."""

    def __init__(self, body: bytes) -> None:
        self._rest = body

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._rest):
            raise wire.ProtocolError("invalid message format")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def string(self) -> bytes:
        text = self.take(self._rest.find(b"\0"))
        self.take(1)
        return text

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size), signed=True)

    def formats(self) -> tuple[int, ...]:
        count = self.number(2)
        data = self.take(2 * count)
        return struct.unpack(f"!{count}h", data)


class ConsoleConversation:
    def __init__(
        self,
        channel: ConsoleConnection,
        grammar: ConsoleGrammar,
        pooler: Pooler,
        who: str,
        privilege: Callable[[], Privilege],
    ) -> None:
        self.channel = channel
        self._grammar = grammar
        self._pooler = pooler
        self._who = who
        self._privilege = privilege
        self.queries = 0
        self.began_at = self.asked_at = time.monotonic()
        self._session = ConsoleSession()
        self._portals: dict[bytes, _Portal] = {}
        self._running: asyncio.Future[Iterable[Row] | None] | None = None

    async def run(self) -> None:
        """Returns when the client says goodbye. Raises ProtocolError to end the connection."""
        handlers = {
            b"Q": self._query,
            b"P": self._parse,
            b"B": self._bind,
            b"D": self._describe,
            b"E": self._execute,
            b"C": self._close,
        }
        awaiting_sync = False
        while (message := await self.channel.receive())[0] != b"X":
            kind, body = message
            if kind == b"S":
                awaiting_sync = False
                await self._ready()
            elif kind == b"H":
                await self.channel.flush()
            elif kind not in handlers:
                raise wire.ProtocolError(f"invalid frontend message type {kind[0]}")
            elif not awaiting_sync:
                try:
                    await handlers[kind](_Fields(body))
                except ControlError as error:
                    awaiting_sync = kind != b"Q"
                    await self._tell(b"E", "ERROR", error.sqlstate, str(error), error.detail)
                if kind == b"Q":
                    await self._ready()

    def cancel(self) -> None:
        if self._running is not None:
            self._running.cancel()

    async def _ready(self) -> None:
        if not self._session.in_transaction:
            self._portals.clear()
        await self._send(b"Z", b"T" if self._session.in_transaction else b"I")
        await self.channel.flush()

    async def _send(self, kind: bytes, body: bytes = b"") -> None:
        await self.channel.send(wire.message(kind, body))

    async def _tell(
        self, kind: bytes, severity: str, sqlstate: str, text: str, detail: str = ""
    ) -> None:
        fields = wire.error_response(sqlstate, text, severity)[wire.HEADER_SIZE : -1]
        if detail:
            fields += b"D%b\0" % detail.replace("\0", "").encode(errors="replace")
        await self._send(kind, fields + b"\0")

    async def _query(self, fields: _Fields) -> None:
        statements: list[ConsoleStatement | None] = [*self._grammar.parse(fields.string())]
        for statement in statements or [None]:
            portal = _as_text(statement)
            await self._start(portal)
            if _shape(statement):
                await self._describe_rows(portal)
            await self._send_rows(portal, 0)

    async def _parse(self, fields: _Fields) -> None:
        name, statements = fields.string(), self._grammar.parse(fields.string())
        prepared = self._session.prepared
        if len(statements) > 1:
            raise ControlError("cannot insert multiple commands into a prepared statement", "42601")
        if fields.number(2):
            raise ControlError("console commands take no parameters", "0A000")
        _check_room(name, prepared, "prepared statement", "42P05")
        prepared[name] = statements[0] if statements else None
        await self._send(b"1")

    async def _bind(self, fields: _Fields) -> None:
        name, statement = fields.string(), self._statement(fields.string())
        fields.formats()
        if fields.number(2):
            raise ControlError("console commands take no parameters", "08P01")
        formats, width = fields.formats(), len(_shape(statement))
        if len(formats) <= 1:
            formats = (formats or (0,)) * width
        if len(formats) != width or not set(formats) <= {0, 1}:
            raise ControlError(f"the result formats do not fit {width} columns", "08P01")
        _check_room(name, self._portals, "portal", "42P03")
        self._portals[name] = _Portal(statement, [bool(form) for form in formats])
        await self._send(b"2")

    async def _describe(self, fields: _Fields) -> None:
        if _names_statement(fields):
            portal = _as_text(self._statement(fields.string()))
            await self._send(b"t", bytes(2))
        else:
            portal = self._portal(fields.string())
        await self._describe_rows(portal)

    async def _describe_rows(self, portal: _Portal) -> None:
        shape = _shape(portal.statement)
        description = row_description(shape, portal.binary) if shape else wire.message(b"n")
        await self.channel.send(description)

    async def _execute(self, fields: _Fields) -> None:
        portal, max_rows = self._portal(fields.string()), max(fields.number(4), 0)
        if portal.rows is None:
            if sum(each.suspended for each in self._portals.values()) >= MAX_SUSPENDED:
                raise ControlError(f"at most {MAX_SUSPENDED} results may be partly read", "54000")
            await self._start(portal)
        await self._send_rows(portal, max_rows)

    async def _close(self, fields: _Fields) -> None:
        held = self._session.prepared if _names_statement(fields) else self._portals
        held.pop(fields.string(), None)
        await self._send(b"3")

    def _statement(self, name: bytes) -> ConsoleStatement | None:
        if name not in self._session.prepared:
            raise ControlError(f"prepared statement {_quoted(name)} does not exist", "26000")
        return self._session.prepared[name]

    def _portal(self, name: bytes) -> _Portal:
        if name not in self._portals:
            raise ControlError(f"portal {_quoted(name)} does not exist", "34000")
        return self._portals[name]

    async def _start(self, portal: _Portal) -> None:
        if (statement := portal.statement) is None:
            return
        privilege = self._privilege()
        if not statement.command.read_only:
            if privilege != "admin":
                raise self._grammar.denied(statement)
            argument = "" if statement.command.secret_argument else statement.argument or ""
            log.info("%s ran %s", self._who, f"{statement.name} {argument}".strip())
        self.asked_at = time.monotonic()
        self.queries += 1
        call = Call(self._pooler, self._session, statement.argument)
        self._running = running = asyncio.ensure_future(statement.command.run(call))
        try:
            # A command may wait for ever, and must not keep a departed client's place that long.
            while not (await asyncio.wait([running], timeout=_WATCH_S))[0]:
                if statement.command.open_ended and self.channel.transport.is_closing():
                    raise ConnectionResetError
        finally:
            running.cancel()
            self._running = None
        if running.cancelled():
            raise ControlError("canceling statement due to user request", "57014")
        portal.rows = iter(running.result() or ())
        while self._session.warnings:
            await self._tell(b"N", "WARNING", "01000", self._session.warnings.pop(0))
        while self._session.notices:
            await self._tell(b"N", "NOTICE", "00000", *self._session.notices.pop(0))

    async def _send_rows(self, portal: _Portal, max_rows: int) -> None:
        if portal.statement is None or portal.rows is None:
            await self._send(b"I")
            return
        command, sent = portal.statement.command, 0
        slice_end = time.monotonic() + _SLICE_S
        for row in itertools.islice(portal.rows, max_rows or None):
            await self.channel.send(data_row(command.columns, portal.binary, row))
            sent += 1
            if time.monotonic() > slice_end:
                await asyncio.sleep(0)
                slice_end = time.monotonic() + _SLICE_S
        portal.suspended = 0 < max_rows == sent
        if portal.suspended:
            await self._send(b"s")
        else:
            await self._send(b"C", command.tag.encode() + b"\0")


def _names_statement(fields: _Fields) -> bool:
    if (kind := fields.take(1)) not in (b"S", b"P"):
        raise wire.ProtocolError(f"invalid message subtype {kind[0]}")
    return kind == b"S"


def _quoted(name: bytes) -> str:
    return f'"{name.decode(errors="replace")}"'


def _check_room(name: bytes, held: Collection[bytes], noun: str, duplicate: str) -> None:
    if name and name in held:
        raise ControlError(f"{noun} {_quoted(name)} already exists", duplicate)
    if name and len(held) >= MAX_NAMED:
        raise ControlError(f"a console connection holds at most {MAX_NAMED} {noun}s", "54000")
