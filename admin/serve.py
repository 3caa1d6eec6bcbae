"""Runs the daemon in this process until a signal or the console stops it."""

import logging
from collections.abc import Callable
from pathlib import Path

import uvloop

from pgbaton.actors.runtime.daemon import Daemon, StartError, is_compiled
from pgbaton.actors.runtime.io.acceptor import LOGIN_DESCRIPTORS, descriptors_to_reserve
from pgbaton.actors.settings import Settings
from pgbaton.admin.config import warnings_for
from pgbaton.admin.console import AdminConsole, Pooler
from pgbaton.admin.inheritance import Inheritance, own_trace_file
from pgbaton.admin.lifecycle import Lifecycle
from pgbaton.admin.limits import raise_descriptor_limit
from pgbaton.admin.logs import LogError, follow_log_settings, set_log_filter
from pgbaton.admin.logs.stats import log_statistics
from pgbaton.admin.upgrade import Upgrades
from pgbaton.admin.web.listener import web_listener

log = logging.getLogger("pgbaton")


def serve(
    settings: Settings,
    read_settings: Callable[[], Settings],
    trace: Path | None = None,
    inheritance: Inheritance | None = None,
) -> None:
    """A reload calls `read_settings` in a thread; it raises ConfigError for a bad file."""
    try:
        follow_log_settings(settings.general)
    except LogError as error:
        raise StartError(str(error)) from None
    if inheritance is not None:
        inheritance.check(settings)
        set_log_filter(inheritance.log_filter)
        trace = own_trace_file(trace)
    if is_compiled():
        log.info("Running compiled")
    else:
        log.warning("Running uncompiled, which is slower; reinstall with a C compiler at hand")
    for warning in (*settings.origin.notes, *warnings_for(settings)):
        log.warning("%s", warning)
    _make_room_for_connections(settings)
    if settings.general.workers == 1 and settings.cluster is None:
        uvloop.run(_run_until_stopped(settings, read_settings, trace, inheritance))
    else:
        from pgbaton.admin.serve_workers import lead_workers  # Thespian is slow to import.

        uvloop.run(lead_workers(settings, read_settings, trace, inheritance))


def _make_room_for_connections(settings: Settings) -> None:
    needed = settings.general.max_connections + LOGIN_DESCRIPTORS + descriptors_to_reserve(settings)
    if (limit := raise_descriptor_limit()) < needed:
        log.warning(
            "max_connections and the pools allow %d sockets, but the limit on open files is %d",
            needed,
            limit,
        )


async def _run_until_stopped(
    settings: Settings,
    read_settings: Callable[[], Settings],
    trace: Path | None,
    inheritance: Inheritance | None,
) -> None:
    daemon = Daemon(settings, trace)
    lifecycle = Lifecycle(daemon, read_settings)
    lifecycle.handle_signals()
    console = AdminConsole(
        Pooler(daemon, lifecycle.reload, lifecycle.stop, upgrade=lifecycle.upgrade)
    )
    daemon.admission.console = console
    log_statistics(daemon)
    upgrades = Upgrades(daemon, lifecycle)
    await upgrades.inherit(inheritance)
    async with web_listener(daemon, inheritance) as web:
        await daemon.start()
        try:
            upgrades.ready(web)
            await lifecycle.stop_asked.wait()
        finally:
            await daemon.stop(lifecycle.hurry)
            upgrades.close()
            await console.close()
