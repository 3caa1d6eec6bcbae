"""Reloads, upgrades and stops, whether a signal or the console asks for them."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable

from pgbaton.actors.runtime.control import Control, ControlError
from pgbaton.actors.settings import Settings
from pgbaton.admin import systemd
from pgbaton.admin.config import ConfigError, warnings_for
from pgbaton.admin.logs.reload import refresh_log

log = logging.getLogger("pgbaton")


class Lifecycle:
    def __init__(self, control: Control, read_settings: Callable[[], Settings]) -> None:
        self.stop_asked = asyncio.Event()
        self.hurry = asyncio.Event()
        self.start_successor: Callable[[], Awaitable[None]] | None = None
        self.share_log_filter: Callable[[str], Awaitable[None]] | None = None  # With workers.
        self.superseded = False  # Another process is the service now.
        self._upgrade: asyncio.Task[ControlError | None] | None = None
        self._control = control
        self._read_settings = read_settings
        self._one_at_a_time = asyncio.Lock()
        self._reloads: set[asyncio.Task[list[str] | ControlError]] = set()

    def handle_signals(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._start_reload)
        loop.add_signal_handler(signal.SIGUSR2, self._start_upgrade)
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._stop_signalled, number.name)

    def _stop_signalled(self, name: str) -> None:
        if self.stop_asked.is_set():
            log.info("Stopping at once on %s", name)
            self.hurry.set()
        else:
            self.stop(name)

    def stop(self, cause: str = "SHUTDOWN") -> None:
        if not self.stop_asked.is_set():
            log.info("Stopping on %s", cause)
            if not self.superseded:
                systemd.notify("STOPPING=1")
            self.stop_asked.set()

    async def upgrade(self) -> None:
        """Returns once the new process serves. Callers who overlap share one attempt."""
        if error := await asyncio.shield(self._start_upgrade()):
            raise error

    def _start_upgrade(self) -> asyncio.Task[ControlError | None]:
        if self._upgrade is None or self._upgrade.done():
            self._upgrade = asyncio.create_task(self._upgrade_in_turn())
        return self._upgrade

    async def _upgrade_in_turn(self) -> ControlError | None:
        async with self._one_at_a_time:
            try:
                self._refuse_if_stopping()
                if self.start_successor is None:
                    raise ControlError("the pooler is still starting", "57P03")
                await self.start_successor()
            except ControlError as error:
                log.error("UPGRADE: %s", error)
                return error
        return None

    async def reload(self) -> list[str]:
        """Returns warnings. A caller that gives up does not leave the reload half done."""
        outcome = await asyncio.shield(self._start_reload())
        if isinstance(outcome, ControlError):
            raise outcome
        return outcome

    def _start_reload(self) -> asyncio.Task[list[str] | ControlError]:
        task = asyncio.create_task(self._reload_in_turn())
        self._reloads.add(task)
        task.add_done_callback(self._reloads.discard)
        return task

    async def _reload_in_turn(self) -> list[str] | ControlError:
        async with self._one_at_a_time:
            try:
                warnings = await self._reload()
            except ControlError as error:
                log.error("Reload refused, keeping the old config: %s", error)
                return error
        for warning in warnings:
            log.warning("%s", warning)
        log.info("Config reloaded")
        return warnings

    async def _reload(self) -> list[str]:
        self._refuse_if_stopping()
        systemd.notify_reloading()
        try:
            settings = await asyncio.to_thread(self._read_settings)
            warnings = await asyncio.to_thread(warnings_for, settings)
            self._refuse_if_stopping()
            waiting = await self._control.configure(settings)
            await refresh_log(settings.general, self.share_log_filter)
        except ConfigError as error:
            raise ControlError(str(error), "F0000") from None
        finally:
            if not self.stop_asked.is_set():
                systemd.notify("READY=1")
        return warnings + [f"{key}: the change takes effect after a restart" for key in waiting]

    def _refuse_if_stopping(self) -> None:
        if self.stop_asked.is_set():
            raise ControlError("the pooler is shutting down", "57P03")
        if self.superseded:
            raise ControlError("this process has been upgraded; connect again", "57P03")
