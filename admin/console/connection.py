"""A console client's socket, with a bound on what is buffered in each direction."""

import asyncio

from pgbaton.protocol import wire

MAX_MESSAGE_SIZE = 16 * 1024
_WRITE_SIZE = 32 * 1024


class ConsoleConnection(asyncio.Protocol):
    def __init__(self, transport: asyncio.Transport, received: bytes) -> None:
        self.transport = transport
        self._reader = wire.MessageReader(MAX_MESSAGE_SIZE)
        self._reader.feed(received)
        self._output = bytearray()
        self._ending: wire.ProtocolError | None = None
        self._readable = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()
        transport.set_protocol(self)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        self._readable.set()
        if len(self._reader.buffer) > MAX_MESSAGE_SIZE:
            self.transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._readable.set()
        self._writable.set()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def end_input(self, error: wire.ProtocolError) -> None:
        """`receive` raises this once what has already arrived is answered."""
        self._ending = error
        self._readable.set()

    async def receive(self) -> tuple[bytes, bytes]:
        await asyncio.sleep(0)  # A long pipeline must not keep the loop to itself.
        while (message := self._reader.next()) is None:
            await self.flush()
            if self._ending is not None:
                raise self._ending
            if self._readable.is_set():
                self._readable.clear()
            else:
                self.transport.resume_reading()
                await self._readable.wait()
        return message

    async def send(self, data: bytes) -> None:
        self._output += data
        if len(self._output) >= _WRITE_SIZE:
            await self.flush()

    async def flush(self) -> None:
        if self.transport.is_closing():
            raise ConnectionResetError
        self._write()
        await self._writable.wait()

    def close(self, last_words: bytes = b"") -> None:
        if not self.transport.is_closing():
            self._output += last_words
            self._write()
        # A client that does not read would otherwise hold the socket for ever.
        if self.transport.get_write_buffer_size():
            self.transport.abort()
        else:
            self.transport.close()

    def _write(self) -> None:
        if self._output:
            self.transport.write(bytes(self._output))
            self._output.clear()
