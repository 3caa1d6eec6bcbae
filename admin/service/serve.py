"""Runs the daemon in this process until a signal or the console stops it."""

import gc
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import uvloop

from pgbaton.actors.runtime.io.acceptor import LOGIN_DESCRIPTORS, descriptors_to_reserve
from pgbaton.actors.runtime.io.listeners import open_listeners
from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.process.daemon import Daemon, StartError, is_compiled
from pgbaton.actors.runtime.upgrade.upgrade import LocalGeneration
from pgbaton.actors.topology.revision import first_revision
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.compat.profiles import console_for, profile_of
from pgbaton.admin.console.grammar import Pooler
from pgbaton.admin.loader.source import ConfigSource, warnings_for
from pgbaton.admin.logs.destinations import LogError
from pgbaton.admin.logs.filters import log_filter, set_log_filter
from pgbaton.admin.logs.setup import follow_log_settings, logs_as_json, logs_quietly
from pgbaton.admin.logs.stats import statistics_logger
from pgbaton.admin.service.handoff import UpgradeHandoff, own_trace_file
from pgbaton.admin.service.lifecycle import Lifecycle
from pgbaton.admin.service.limits import raise_descriptor_limit
from pgbaton.admin.service.pid_file import holding
from pgbaton.admin.service.upgrade import Upgrades
from pgbaton.admin.service.web_listener import web_listener

if TYPE_CHECKING:
    from pgbaton.actors.runtime.workers.main_process import MainProcess

log = logging.getLogger("pgbaton")


@dataclass(frozen=True, kw_only=True)
class StartContext:
    """What the start of this process decides, rather than its settings."""

    trace: Path | None
    handoff: UpgradeHandoff | None
    pid_file: Path | None
    listener: socket.socket | None  # In place of `host` and `port`.
    on_ready: Callable[[], None]


def serve(settings: Settings, source: ConfigSource, given: StartContext) -> None:
    """A reload reads `source` from a thread."""
    try:
        follow_log_settings(settings.general, profile_of(settings.general).log_style)
    except LogError as error:
        raise StartError(str(error)) from None
    if (handoff := given.handoff) is not None:
        handoff.check(settings)
        set_log_filter(handoff.log_filter)
        given = replace(given, trace=own_trace_file(given.trace))
    if is_compiled():
        log.info("Running compiled")
    else:
        log.warning("Running uncompiled, which is slower; reinstall with a C compiler at hand")
    for warning in (*settings.origin.notes, *warnings_for(settings)):
        log.warning("%s", warning)
    _make_room_for_connections(settings)
    gc.freeze()  # No collection need ever walk the modules.
    uvloop.run(_run_until_stopped(settings, source, given))


def _make_room_for_connections(settings: Settings) -> None:
    reserved = descriptors_to_reserve(first_revision(settings).most_backends())
    needed = settings.general.max_connections + LOGIN_DESCRIPTORS + reserved
    if (limit := raise_descriptor_limit()) < needed:
        log.warning(
            "max_connections and the pools allow %d sockets, but the limit on open files is %d",
            needed,
            limit,
        )


async def _run_until_stopped(settings: Settings, source: ConfigSource, given: StartContext) -> None:
    async with AsyncExitStack() as stack:
        pooler, lifecycle = await stack.enter_async_context(
            _assembled(settings, source, given.trace)
        )
        lifecycle.handle_signals()  # Before the pid file invites any.
        stack.enter_context(holding(given.pid_file, inherited=given.handoff is not None))
        summary = profile_of(settings.general).period_summary
        pooler.on_period(statistics_logger(lifecycle.control, summary))
        generation = LocalGeneration(pooler) if isinstance(pooler, Daemon) else pooler
        upgrades = Upgrades(pooler, generation, lifecycle, given.pid_file)
        await upgrades.inherit(given.handoff)
        web = await stack.enter_async_context(web_listener(lifecycle.control, given.handoff))
        if given.listener is not None:
            pooler.listeners = open_listeners(settings.general, given.listener)
        await pooler.start()
        try:
            upgrades.ready(web)
            given.on_ready()
            await lifecycle.stop_order.wait()
        finally:
            await pooler.stop(lifecycle.stop_order)
            upgrades.close()


@asynccontextmanager
async def _assembled(
    settings: Settings, source: ConfigSource, trace: Path | None
) -> AsyncIterator[tuple["Daemon | MainProcess", Lifecycle]]:
    """One process or the main process of several, with its console connected to its lifecycle."""
    if settings.general.workers == 1 and settings.cluster is None:
        daemon = Daemon(settings, trace, dialect=profile_of(settings.general).dialect)
        lifecycle = Lifecycle(Control(daemon), source)
        daemon.login_service.console = console = console_for(
            Pooler(
                lifecycle.control,
                lifecycle.reload,
                lifecycle.shut_down,
                upgrade=lifecycle.upgrade,
                set_setting=lifecycle.set_setting,
            )
        )
        try:
            yield daemon, lifecycle
        finally:
            await console.close()
    else:
        # Thespian is slow to import.
        from pgbaton.actors.runtime.workers.main_process import MainProcess
        from pgbaton.admin.service.serve_workers import answer_consoles

        main_process = MainProcess(
            settings,
            trace,
            log_filter(),
            logs_as_json(),
            logs_quietly(),
            profile_of(settings.general).dialect,
        )
        lifecycle = Lifecycle(Control(main_process), source)
        lifecycle.share_log_filter = main_process.set_log_filter
        answer_consoles(main_process, lifecycle)
        yield main_process, lifecycle
