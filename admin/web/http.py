"""A small read-only HTTP server: one bounded request for each connection."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus

import h11

log = logging.getLogger("pgbaton.web")

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 16 * 1024
REQUEST_SECONDS = 5.0
RESPONSE_SECONDS = 30.0

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_COMMON_HEADERS = {
    "Connection": "close",
    "Cache-Control": "no-store",
    "Content-Security-Policy": _POLICY,
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True)
class HttpRequest:
    method: str
    path: str
    headers: Mapping[str, str] = field(repr=False)  # Names are lower case.
    client_host: str


@dataclass(frozen=True)
class Response:
    status: int
    body: Sequence[bytes]
    content_type: str
    headers: Mapping[str, str] = field(default_factory=dict)


def plain(status: int, text: str, headers: Mapping[str, str] | None = None) -> Response:
    return Response(status, [f"{text}\n".encode()], "text/plain; charset=utf-8", headers or {})


class HttpServer:
    def __init__(self, answer: Callable[[HttpRequest], Awaitable[Response]]) -> None:
        self._answer = answer
        self._listeners: list[asyncio.Server] = []
        self._open: set[asyncio.Task[None]] = set()
        self._unheard: dict[asyncio.Task[None], None] = {}  # Oldest first.

    async def start(self, host: str, port: int) -> None:
        self._listeners.append(await asyncio.start_server(self._accept, host, port))

    async def start_on(self, listener: socket.socket) -> None:
        self._listeners.append(await asyncio.start_server(self._accept, sock=listener))

    def descriptors(self) -> list[int]:
        return [each.fileno() for server in self._listeners for each in server.sockets]

    def stop_listening(self) -> None:
        while self._listeners:
            self._listeners.pop().close()

    async def stop(self) -> None:
        self.stop_listening()
        for task in self._open:
            task.cancel()
        await asyncio.gather(*self._open, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._open) >= MAX_CONNECTIONS:
            if not self._unheard:
                writer.transport.abort()
                return
            # Silent connections give way, or they could make a health check fail.
            oldest = next(iter(self._unheard))
            del self._unheard[oldest]
            oldest.cancel()

        def forget(task: asyncio.Task[None]) -> None:
            self._open.discard(task)
            self._unheard.pop(task, None)
            writer.transport.abort()

        task = asyncio.create_task(
            self._serve(reader, writer, lambda: self._unheard.pop(task, None))
        )
        self._open.add(task)
        self._unheard[task] = None
        task.add_done_callback(forget)

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, heard: Callable[[], None]
    ) -> None:
        parser = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST_BYTES)
        remote = writer.get_extra_info("peername")
        with suppress(OSError):  # The client left or, as TimeoutError, was too slow.
            async with asyncio.timeout(RESPONSE_SECONDS):
                try:
                    request = await _read(parser, reader, remote[0] if remote else "")
                except h11.RemoteProtocolError as error:
                    # The parser's own message quotes the request, which may hold a password.
                    status = error.error_status_hint
                    await _write(parser, writer, plain(status, HTTPStatus(status).phrase), True)
                    return
                if request:
                    heard()
                    response = await self._response_to(request)
                    await _write(parser, writer, response, request.method != "HEAD")

    async def _response_to(self, request: HttpRequest) -> Response:
        try:
            return await self._answer(request)
        except Exception:
            log.exception("Could not answer an HTTP request")
            return plain(500, "Internal error; the pooler's log has the cause")


async def _read(
    parser: h11.Connection, reader: asyncio.StreamReader, remote: str
) -> HttpRequest | None:
    async with asyncio.timeout(REQUEST_SECONDS):
        while (event := parser.next_event()) is h11.NEED_DATA:
            parser.receive_data(await reader.read(4096))
    if not isinstance(event, h11.Request):
        return None
    headers = {name.decode(): value.decode("latin-1") for name, value in event.headers}
    path = event.target.decode("latin-1").partition("?")[0]
    return HttpRequest(event.method.decode(), path, headers, remote)


async def _write(
    parser: h11.Connection, writer: asyncio.StreamWriter, response: Response, with_body: bool
) -> None:
    headers = {
        **_COMMON_HEADERS,
        "Content-Type": response.content_type,
        "Content-Length": str(sum(map(len, response.body))),
        **response.headers,
    }
    reason = HTTPStatus(response.status).phrase
    head = h11.Response(status_code=response.status, headers=list(headers.items()), reason=reason)
    for piece in (parser.send(head), *(response.body if with_body else ())):
        if writer.is_closing():
            return
        writer.write(piece)
        await writer.drain()
        await asyncio.sleep(0)
    writer.close()
    await writer.wait_closed()
