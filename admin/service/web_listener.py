"""Opens and closes the HTTP listener."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.process.daemon import StartError
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.service.handoff import UpgradeHandoff, sockets_of
from pgbaton.admin.web.http import HttpServer, log
from pgbaton.admin.web.routes import Routes, why_page_is_off


@asynccontextmanager
async def web_listener(
    control: Control, handoff: UpgradeHandoff | None = None
) -> AsyncIterator[HttpServer | None]:
    web = control.settings.web
    if not web.enabled:
        yield None
        return
    server = HttpServer(Routes(control, profile_of(control.settings.general).console).answer)
    address = f"[{web.host}]:{web.port}" if ":" in web.host else f"{web.host}:{web.port}"
    try:
        if handoff is None:
            await server.start(web.host, web.port)
        else:
            for listener in sockets_of(handoff.web_listeners):
                await server.start_on(listener)
    except (OSError, UnicodeError) as error:
        raise StartError(f"cannot listen on {address} (web.host, web.port): {error}") from None
    log.info("Serving metrics on http://%s/metrics", address)
    if web.ui and (reason := why_page_is_off(control.settings)):
        log.warning("%s", reason)
    try:
        yield server
    finally:
        await server.stop()
