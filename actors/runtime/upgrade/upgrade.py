"""One serving process's part in an upgrade, for as long as both generations run."""

import asyncio
import contextlib
import logging
import os
import socket
from collections import Counter
from collections.abc import Sequence

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.cancel.router import GenerationTargets
from pgbaton.actors.runtime.ipc.rpc import Rpc
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.upgrade.client_migration import ClientMigration
from pgbaton.actors.runtime.upgrade.upgrade_caps import UpgradeCaps
from pgbaton.actors.runtime.upgrade.usage_files import UpgradeStatus, Usage, UsageFiles, Want
from pgbaton.actors.topology.routing import EVERY

log = logging.getLogger("pgbaton.daemon")

_TICK_S = 0.01
_RETRY_S = 1.0
_NO_ROOM = "the other generation of an upgrade holds the remaining connections"


class Upgrade:
    """Ends by itself when the folder, or the old generation, has gone."""

    def __init__(self, daemon: Daemon, status: UpgradeStatus) -> None:
        self.status = status
        self._daemon = daemon
        self._login_service = daemon.login_service
        self._runtime = daemon.runtime
        self._usage_files = UsageFiles(status.folder)
        self._rpc = Rpc(self._usage_files.folder, str(os.getpid()))
        self._upgrade_caps = UpgradeCaps(self._runtime)
        self._migration = ClientMigration(daemon, self._rpc)
        self._written: Usage | None = None
        self._counterparts: list[Usage] = []  # The processes of the other generation.
        self._tasks: list[asyncio.Task[None]] = []
        daemon.cancels.answer_on(self._rpc)

    def start(self) -> None:
        try:
            self._rpc.listen()
        except FileNotFoundError:
            return  # A worker that was restarted after the upgrade.
        self._daemon.share_with(self)
        self._tasks = [spawn(self._keep_usage()), spawn(self._move_clients())]
        self._tick()

    def stop(self) -> None:
        if not self._tasks:
            return
        while self._tasks:
            self._tasks.pop().cancel()
        self._rpc.close()
        self._counterparts = []
        self._daemon.share_with(None)
        self._upgrade_caps.grant_all()
        self._migration.release_all()

    async def claim(self, pool: PoolRuntime) -> str | None:
        return None if await self._upgrade_caps.claim(pool) else _NO_ROOM

    def cancel_targets(self) -> GenerationTargets:
        return GenerationTargets(self._rpc, [str(usage.pid) for usage in self._counterparts])

    def lent_by_old(self, database: str | None) -> int:
        """What PAUSE must still wait for. A process yet to hear of the pause counts as one."""
        names = self._runtime.table.paused if database is None else {database}
        return sum(
            usage.lent.get(name, 0) or name not in usage.paused
            for usage in self._counterparts
            if usage.stage == "leaving"
            for name in names
        )

    async def _keep_usage(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            try:
                self._tick()
            except Exception:  # Claims would wait for ever if this task ended.
                log.exception("internal error while sharing caps with the other generation")
                await asyncio.sleep(_RETRY_S)

    def _tick(self) -> None:
        try:
            # Room is taken under the lock; giving it back needs none.
            with (
                self._usage_files.locked()
                if self._upgrade_caps.has_claims()
                else contextlib.nullcontext()
            ):
                others = [usage for usage in self._usage_files.usages() if usage.pid != os.getpid()]
                wants = self._upgrade_caps.settle(others)
                self._write(wants)
        except OSError as error:
            if isinstance(error, FileNotFoundError):  # The folder is being removed.
                self.stop()
            elif not isinstance(error, BlockingIOError):
                logging.getLogger("pgbaton.io").warning(
                    "cannot use the upgrade's ledger: %s", error
                )
            return
        is_new = self.status.stage == "new"
        self._counterparts = [usage for usage in others if (usage.stage == "new") != is_new]
        self._upgrade_caps.make_room(wants, [want for usage in others for want in usage.wants])
        if is_new and not self._counterparts:
            self._usage_files.remove()
            self.stop()
        elif self.status.stage == "leaving" and self._counterparts:
            paused = {name for usage in self._counterparts for name in usage.paused}
            if paused != self._runtime.table.paused:
                self._runtime.table.set_paused(list(self._runtime.table.paused - paused), False)
                self._runtime.table.set_paused(list(paused - self._runtime.table.paused), True)

    def _write(self, wants: list[Want]) -> None:
        runtime, lent = self._runtime, Counter[str]()
        for pool in runtime.pools.values():
            if runtime.table.is_paused(pool.name):
                lent[pool.name] += pool.view.leased
        if EVERY in runtime.table.paused:
            lent[EVERY] = lent.total()
        others_served = (
            self._login_service.logging_in + self._migration.in_transit + runtime.tunnels.count()
        )
        usage = Usage(
            pid=os.getpid(),
            stage=self.status.stage,
            held=dict(self._upgrade_caps.held()),
            wants=wants,
            clients=len(runtime.clients) + others_served,
            paused=set(runtime.table.paused),
            lent=dict(lent),
        )
        if usage != self._written:
            self._usage_files.write(usage)
            self._written = usage

    async def _move_clients(self) -> None:
        while self.status.stage != "new":
            # Looking at every client takes time, so many are looked at less often.
            await asyncio.sleep(_TICK_S * (1 + len(self._runtime.clients) / 1000))
            if (
                self.status.stage != "leaving"
                or not self._counterparts
                or self._login_service.stopping
            ):
                self._migration.release_all()
                continue
            try:
                await self._migration.send_some(
                    sorted(str(usage.pid) for usage in self._counterparts)
                )
            except ControlError as error:
                log.warning("Clients cannot move yet: %s", error)
                self._migration.release_all()
                await asyncio.sleep(_RETRY_S)


class LocalGeneration:
    """Takes one daemon through its upgrades."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._upgrade: Upgrade | None = None

    async def inherit(self, status: UpgradeStatus, paused: list[str]) -> None:
        self._daemon.runtime.table.set_paused(paused, True)
        await self.follow(status)

    async def follow(self, status: UpgradeStatus) -> None:
        if self._upgrade is not None and self._upgrade.status.folder == status.folder:
            self._upgrade.status = status
        else:
            if self._upgrade is not None:
                self._upgrade.stop()
            self._upgrade = Upgrade(self._daemon, status)
            self._upgrade.start()
        if status.stage == "leaving":
            self._daemon.stop_accepting()

    async def take_back(self, status: UpgradeStatus, listeners: Sequence[socket.socket]) -> None:
        self._daemon.stop_accepting()
        await self.follow(status)
        self._daemon.accept_on(listeners)
