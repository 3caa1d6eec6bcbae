"""Reloads, upgrades and stops, whether a signal or the console asks for them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from signal import SIGHUP

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.process.stopping import StopMode, StopOrder
from pgbaton.admin.compat.profile import SignalCommand
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.loader.source import ConfigSource
from pgbaton.admin.logs.reload import refresh_log
from pgbaton.admin.service import systemd
from pgbaton.admin.service.config_reader import Assignment, ConfigReader

log = logging.getLogger("pgbaton")

_STOP_TEXTS: dict[StopMode, str] = {
    "wait_for_clients": "Stopping on %s, once every client has left",
    "wait_for_servers": "Stopping on %s, once every backend is released",
    "default": "Stopping on %s",
    "now": "Stopping at once on %s",
}


class Lifecycle:
    def __init__(self, control: Control, source: ConfigSource) -> None:
        self.stop_order = StopOrder()
        self.start_successor: Callable[[], Awaitable[None]] | None = None
        self.share_log_filter: Callable[[str], Awaitable[None]] | None = None  # With workers.
        self.superseded = False  # Another process is the service now.
        self._upgrade: asyncio.Task[ControlError | None] | None = None
        self.control = control
        self._reader = ConfigReader(source)
        self._one_at_a_time = asyncio.Lock()
        self._changes: set[asyncio.Task[list[str] | ControlError]] = set()

    def handle_signals(self) -> None:
        loop, profile = asyncio.get_running_loop(), profile_of(self.control.settings.general)
        loop.add_signal_handler(SIGHUP, self._start_change, None)
        for number in profile.upgrade_signals:
            loop.add_signal_handler(number, self._start_upgrade)
        for number, (name, command) in profile.command_signals.items():
            loop.add_signal_handler(number, self._command_signalled, number.name, name, command)
        for number, mode in profile.stop_signals.items():
            loop.add_signal_handler(number, self._stop_signalled, number.name, mode)

    def _command_signalled(self, signal: str, name: str, command: SignalCommand) -> None:
        spawn(self._run_command(signal, name, command))

    async def _run_command(self, signal: str, name: str, command: SignalCommand) -> None:
        try:
            self._refuse_if_stopping()
            log.info("Got %s: %s", signal, name)
            await command(self.control)
        except ControlError as error:
            log.warning("%s: %s", name, error)

    def _stop_signalled(self, name: str, mode: StopMode) -> None:
        self.stop(name, "now" if self.stop_order.given else mode)

    def shut_down(self, mode: StopMode = "default") -> None:
        self.stop("SHUTDOWN", mode)

    def stop(self, cause: str, mode: StopMode = "default") -> None:
        if not self.stop_order.given and not self.superseded:
            systemd.notify("STOPPING=1")
        if self.stop_order.give(mode):
            log.info(_STOP_TEXTS[mode], cause)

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
        """Returns warnings."""
        return await self._change(None)

    async def set_setting(self, key: str, value: str) -> list[str]:
        """Holds until the next reload. Returns warnings."""
        return await self._change((key, value))

    async def _change(self, assignment: Assignment | None) -> list[str]:
        """A caller that gives up does not leave the change half done."""
        outcome = await asyncio.shield(self._start_change(assignment))
        if isinstance(outcome, ControlError):
            raise outcome
        return outcome

    def _start_change(
        self, assignment: Assignment | None
    ) -> asyncio.Task[list[str] | ControlError]:
        task = asyncio.create_task(self._change_in_turn(assignment))
        self._changes.add(task)
        task.add_done_callback(self._changes.discard)
        return task

    async def _change_in_turn(self, assignment: Assignment | None) -> list[str] | ControlError:
        async with self._one_at_a_time:
            try:
                warnings = await self._apply(assignment)
            except ControlError as error:
                log.error("Reload refused, keeping the old config: %s", error)
                return error
        for warning in warnings:
            log.warning("%s", warning)
        log.info("Config reloaded")
        return warnings

    async def _apply(self, assignment: Assignment | None) -> list[str]:
        self._refuse_if_stopping()
        systemd.notify_reloading()
        try:
            settings, concerns = await self._reader.read(self.control.settings, assignment)
            noted = self.control.settings.origin.notes
            warnings = [note for note in settings.origin.notes if note not in noted]
            warnings += concerns
            self._refuse_if_stopping()
            waiting = await self.control.configure(settings)
            await refresh_log(
                settings.general, profile_of(settings.general).log_style, self.share_log_filter
            )
        finally:
            if not self.stop_order.given:
                systemd.notify("READY=1")
        return warnings + [f"{key}: the change takes effect after a restart" for key in waiting]

    def _refuse_if_stopping(self) -> None:
        if self.stop_order.given:
            raise ControlError("the pooler is shutting down", "57P03")
        if self.superseded:
            raise ControlError("this process has been upgraded; connect again", "57P03")
