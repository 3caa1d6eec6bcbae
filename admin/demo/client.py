"""Just enough of a PostgreSQL client for the demo: MD5 login and simple queries."""

import asyncio
from typing import NamedTuple, Self

from pgbaton.protocol import wire
from pgbaton.protocol.auth.passwords import Md5Hash
from pgbaton.protocol.startup import startup_packet

_AUTHENTICATED = wire.int32(0)
_MD5_CHALLENGE = wire.int32(5)
_BUFFER_SIZE = 1 << 16


class DemoError(Exception):
    """The demo could not run to its end."""


class Target(NamedTuple):
    host: str
    port: int
    database: str
    user: str
    password: str


class DemoClient:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._messages = wire.MessageReader(_BUFFER_SIZE)

    @classmethod
    async def connect(cls, target: Target) -> Self:
        return cls(*await asyncio.open_connection(target.host, target.port))

    async def log_in(self, target: Target) -> None:
        self._writer.write(startup_packet({"user": target.user, "database": target.database}))
        while (reply := await self._next_message())[0] != b"Z":
            kind, body = reply
            if kind == b"R" and body.startswith(_MD5_CHALLENGE):
                answer = Md5Hash.of(target.user, target.password).answer(body[4:])
                self._writer.write(wire.message(b"p", answer))
            elif kind == b"R" and body != _AUTHENTICATED:
                raise DemoError("the pooler asked for a login method other than MD5")

    async def fetch_row(self, sql: bytes) -> list[bytes | None]:
        self._writer.write(wire.query(sql))
        row: list[bytes | None] = []
        while (reply := await self._next_message())[0] != b"Z":
            if reply[0] == b"D":
                row = wire.data_row_values(reply[1])
        return row

    def close(self) -> None:
        if not self._writer.is_closing():
            self._writer.write(wire.TERMINATE)
        self._writer.close()

    async def _next_message(self) -> tuple[bytes, bytes]:
        while (message := self._messages.next()) is None:
            if not (data := await self._reader.read(_BUFFER_SIZE)):
                raise DemoError("the pooler closed a client's connection")
            self._messages.feed(data)
        if message[0] == b"E":
            reason = wire.error_fields(message[1]).get(b"M", b"").decode(errors="replace")
            raise DemoError(f"a client got an error: {reason}")
        return message
