"""Runs the daemon in this process until a signal stops it."""

import asyncio
import logging
import signal

import uvloop

from pgbaton.actors.runtime.daemon import Daemon, is_compiled
from pgbaton.actors.settings import Settings
from pgbaton.admin.config import warnings_for
from pgbaton.admin.limits import raise_descriptor_limit
from pgbaton.admin.web.listener import web_listener

log = logging.getLogger("pgbaton")


def serve(settings: Settings) -> None:
    if is_compiled():
        log.info("Running compiled")
    else:
        log.warning("Running uncompiled, which is slower; reinstall with a C compiler at hand")
    for warning in warnings_for(settings):
        log.warning("%s", warning)
    _make_room_for_connections(settings)
    uvloop.run(_run_until_signalled(settings))


def _make_room_for_connections(settings: Settings) -> None:
    backends = sum(user.pool_size for pool in settings.pools.values() for user in pool.users)
    needed = settings.general.max_connections + backends
    if (limit := raise_descriptor_limit()) < needed:
        log.warning(
            "max_connections and the pools allow %d sockets, but the limit on open files is %d",
            needed,
            limit,
        )


async def _run_until_signalled(settings: Settings) -> None:
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[signal.Signals] = asyncio.Queue()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, signals.put_nowait, number)
    daemon = Daemon(settings)
    async with web_listener(daemon):
        await daemon.start()
        try:
            log.info("Stopping on %s", (await signals.get()).name)
        finally:
            await daemon.stop()
