"""What each path answers, and who may ask."""

import asyncio
import base64
import re
import zlib
from collections.abc import AsyncIterator
from importlib.resources import files

from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.console.access import DEFAULT_PASSWORD, ConsoleRules, privilege_of
from pgbaton.admin.metrics.process import WebCounts
from pgbaton.admin.metrics.scrape import CONTENT_TYPE, scrape
from pgbaton.admin.web.http import HttpRequest, Response, plain
from pgbaton.admin.web.status import status

_STATIC = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/status.css": ("status.css", "text/css; charset=utf-8"),
    "/status.js": ("status.js", "text/javascript; charset=utf-8"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="pgbaton", charset="UTF-8"'}
_PIECE_BYTES = 32 * 1024


def why_page_is_off(settings: Settings) -> str | None:
    if not settings.web.ui:
        return "The status page is off; set web.ui to true"
    # Behind a reverse proxy every visitor comes from loopback, where the default would work.
    if settings.general.admin_password in ("", DEFAULT_PASSWORD):
        return "The status page stays off until general.admin_password is set to a secret"
    return None


class Routes:
    def __init__(self, control: Control, rules: ConsoleRules) -> None:
        self._rules = rules
        self._control = control
        self._counts = WebCounts()
        self._one_report = asyncio.Lock()  # Many readers cost queries no more than one does.
        folder = files("pgbaton.admin.web") / "static"
        self._static = {
            path: Response(200, [(folder / name).read_bytes()], content_type)
            for path, (name, content_type) in _STATIC.items()
        }

    async def answer(self, request: HttpRequest) -> Response:
        role = "anonymous"
        if request.method not in ("GET", "HEAD"):
            response = plain(405, "Only GET and HEAD are allowed", {"Allow": "GET, HEAD"})
        elif request.path in self._static or request.path == "/api/status":
            role, response = await self._page(request)
        else:
            response = await self._public(request)
        self._counts.requests[f"{response.status // 100}xx", role] += 1
        return response

    async def _public(self, request: HttpRequest) -> Response:
        match request.path:
            case "/metrics":
                return await self._report(
                    request, scrape(self._control, self._counts), CONTENT_TYPE
                )
            case "/health":
                return plain(200, "ok")
            case "/ready":
                stopping = (await self._control.reports.process()).stopping
                return plain(503, "stopping") if stopping else plain(200, "ready")
        return plain(404, "Not found; the routes are /metrics, /health, /ready and /")

    async def _page(self, request: HttpRequest) -> tuple[str, Response]:
        settings = self._control.settings
        if reason := why_page_is_off(settings):
            return "anonymous", plain(404, reason)
        header = request.headers.get("authorization")
        role = (
            "anonymous"
            if header is None
            else _role(settings, self._rules, header, request.client_host)
        )
        self._counts.logins[role, "none" if header is None else "basic"] += 1
        if role == "rejected" or (role == "anonymous" and not settings.web.ui_anonymous):
            return role, plain(401, "Log in as the admin or stats user", _CHALLENGE)
        if request.path in self._static:
            return role, self._static[request.path]
        return role, await self._report(request, status(self._control), "application/json")

    async def _report(
        self, request: HttpRequest, pieces: AsyncIterator[bytes], kind: str
    ) -> Response:
        headers = {"Vary": "Accept-Encoding"}
        if _accepts_gzip(request.headers.get("accept-encoding", "")):
            headers["Content-Encoding"] = "gzip"
            pieces = _gzipped(pieces)
        body = [b""]
        async with self._one_report:
            async for piece in pieces:
                if len(body[-1]) < _PIECE_BYTES:
                    body[-1] += piece
                else:
                    body.append(piece)
        return Response(200, body, kind, headers)


def _role(settings: Settings, rules: ConsoleRules, header: str, client_host: str) -> str:
    scheme, _, token = header.partition(" ")
    try:
        username, _, password = (
            base64.b64decode(token.strip(), validate=True).decode().partition(":")
        )
    except ValueError:
        return "rejected"
    role = privilege_of(settings.general, rules, username, password, client_host)
    return role if role and scheme.lower() == "basic" else "rejected"


def _accepts_gzip(header: str) -> bool:
    offers = header.lower().replace(" ", "").split(",")
    return any(re.fullmatch(r"gzip(;q=(1|0\.0*[1-9]).*)?", offer) for offer in offers)


async def _gzipped(pieces: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    compressor = zlib.compressobj(level=1, wbits=zlib.MAX_WBITS | 16)
    async for piece in pieces:
        yield compressor.compress(piece)
    yield compressor.flush()
