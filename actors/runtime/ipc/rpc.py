"""Calls between the processes of one host, over Unix sockets in a folder only we can enter.

Each call has a connection of its own, so a process that restarts needs no reconnecting.
Descriptors, passwords and keys travel here, never through Thespian.
"""

import asyncio
import logging
import os
import socket
from collections.abc import Awaitable, Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.frames import Frames, framed

log = logging.getLogger("pgbaton.daemon")

_T = TypeVar("_T")
MAIN = "main"
MAX_DESCRIPTORS = 200
# Takes the decoded argument and the descriptors that came with it, which it then owns.
Handler = Callable[[Any, list[int]], Awaitable[object]]


class ProcessUnreachable(ControlError):
    """The call may or may not have taken effect."""


def worker_name(index: int) -> str:
    return f"worker-{index}"


async def _readable(connection: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    loop.add_reader(connection.fileno(), ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(connection.fileno())


async def _receive(connection: socket.socket, descriptors: list[int]) -> bytes:
    frames = Frames()
    while True:
        try:
            data, received, _, _ = socket.recv_fds(connection, 1 << 18, MAX_DESCRIPTORS)
        except BlockingIOError:
            await _readable(connection)
            continue
        for descriptor in received:
            os.set_inheritable(descriptor, False)
        descriptors += received
        if not data:
            raise ConnectionResetError
        if whole := frames.feed(data):
            return whole[0]


class Rpc:
    def __init__(self, folder: Path, name: str) -> None:
        self.folder = folder
        self.name = name
        self._handlers: dict[str, tuple[Any, Handler]] = {}
        self._accepting: asyncio.Task[None] | None = None

    def answer(
        self, verb: str, argument_type: Any, handler: Callable[[Any], Awaitable[object]]
    ) -> None:
        """A ControlError from `handler` is raised again in the caller."""
        self.answer_with_descriptors(verb, argument_type, lambda argument, _: handler(argument))

    def answer_with_descriptors(self, verb: str, argument_type: Any, handler: Handler) -> None:
        self._handlers[verb] = (argument_type, handler)

    def listen(self) -> None:
        path = self.folder / f"{self.name}.calls"
        path.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(path))
        listener.listen(1024)
        listener.setblocking(False)
        self._accepting = spawn(self._accept(listener))

    def close(self) -> None:
        if self._accepting is not None:
            self._accepting.cancel()

    async def call(
        self,
        process: str,
        verb: str,
        argument: object,
        result_type: type[_T],
        descriptors: Sequence[int] = (),
        timeout_s: float = 5,
    ) -> _T:
        """The caller keeps its own copies of `descriptors`."""
        loop = asyncio.get_running_loop()
        request = framed(msgspec.msgpack.encode((verb, argument)))
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.setblocking(False)
                connection.connect(str(self.folder / f"{process}.calls"))
                async with asyncio.timeout(timeout_s):
                    sent = socket.send_fds(connection, [request], descriptors)
                    await loop.sock_sendall(connection, request[sent:])
                    reply = await _receive(connection, [])
        except OSError as error:
            cause = error.strerror or type(error).__name__
            raise ProcessUnreachable(f"{process} did not answer: {cause}", "58000") from None
        sqlstate, result = msgspec.msgpack.decode(reply, type=tuple[str, msgspec.Raw])
        if sqlstate:
            raise ControlError(msgspec.msgpack.decode(result), sqlstate)
        return msgspec.msgpack.decode(result, type=result_type)

    async def call_each(
        self,
        processes: Iterable[str],
        verb: str,
        argument: object,
        result_type: type[_T],
        timeout_s: float = 5,
    ) -> list[_T]:
        """The answers of those that gave one."""

        async def ask(process: str) -> list[_T]:
            try:
                return [await self.call(process, verb, argument, result_type, (), timeout_s)]
            except ControlError:
                return []

        return [each for answer in await asyncio.gather(*map(ask, processes)) for each in answer]

    async def _accept(self, listener: socket.socket) -> None:
        with listener:
            while True:
                try:
                    connection, _ = listener.accept()
                except BlockingIOError:
                    await _readable(listener)
                except OSError:
                    await asyncio.sleep(0.1)  # Out of descriptors.
                else:
                    spawn(self._serve(connection))

    async def _serve(self, connection: socket.socket) -> None:
        descriptors: list[int] = []
        with connection:
            connection.setblocking(False)
            try:
                request = await _receive(connection, descriptors)
            except OSError:
                for descriptor in descriptors:
                    os.close(descriptor)
                return
            reply = framed(msgspec.msgpack.encode(await self._outcome(request, descriptors)))
            try:
                await asyncio.get_running_loop().sock_sendall(connection, reply)
            except OSError:
                log.debug("a caller left before its answer")

    async def _outcome(self, request: bytes, descriptors: list[int]) -> tuple[str, object]:
        try:
            verb, argument = msgspec.msgpack.decode(request, type=tuple[str, msgspec.Raw])
            kind, handler = self._handlers[verb]
            return "", await handler(msgspec.msgpack.decode(argument, type=kind), descriptors)
        except ControlError as error:
            return error.sqlstate, str(error)
        except Exception:
            log.exception("internal error in a call from another process")
            return "XX000", "internal error in the connection pooler"
