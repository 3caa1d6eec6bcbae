"""Runs the main process of several workers until a signal or the console stops it."""

from collections.abc import Callable
from pathlib import Path

from pgbaton.actors.runtime.fleet.foreman import Foreman
from pgbaton.actors.runtime.fleet.remote_control import answer_plainly
from pgbaton.actors.settings import Settings
from pgbaton.admin.inheritance import Inheritance
from pgbaton.admin.lifecycle import Lifecycle
from pgbaton.admin.logs import log_filter, logs_as_json, logs_quietly, set_log_filter
from pgbaton.admin.logs.stats import log_statistics
from pgbaton.admin.upgrade import Upgrades
from pgbaton.admin.web.listener import web_listener


async def lead_workers(
    settings: Settings,
    read_settings: Callable[[], Settings],
    trace: Path | None,
    inheritance: Inheritance | None,
) -> None:
    foreman = Foreman(settings, trace, log_filter(), logs_as_json(), logs_quietly())
    lifecycle = Lifecycle(foreman, read_settings)
    lifecycle.share_log_filter = foreman.set_log_filter
    lifecycle.handle_signals()
    _answer_consoles(foreman, lifecycle)
    log_statistics(foreman)
    upgrades = Upgrades(foreman, lifecycle)
    await upgrades.inherit(inheritance)
    async with web_listener(foreman, inheritance) as web:
        await foreman.start()
        try:
            upgrades.ready(web)
            await lifecycle.stop_asked.wait()
        finally:
            await foreman.stop(lifecycle.hurry)
            upgrades.close()


def _answer_consoles(foreman: Foreman, lifecycle: Lifecycle) -> None:
    """Consoles run in the workers, and pass on what concerns the whole host."""

    async def shut_down(_: None) -> None:
        lifecycle.stop()

    async def set_filter(text: str) -> None:
        set_log_filter(text)
        await foreman.set_log_filter(log_filter())

    answer_plainly(foreman.peers, "reload", None, lambda _: lifecycle.reload())
    answer_plainly(foreman.peers, "upgrade", None, lambda _: lifecycle.upgrade())
    answer_plainly(foreman.peers, "shutdown", None, shut_down)
    answer_plainly(foreman.peers, "log_filter", str, set_filter)
