"""One serving process's part in an upgrade, for as long as both generations run."""

import asyncio
import contextlib
import logging
import os
from collections import Counter
from collections.abc import Callable

from pgbaton.actors.runtime.auth.login_service import Admission
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.rpc import Peers
from pgbaton.actors.runtime.upgrade.client_migration import Movers
from pgbaton.actors.runtime.upgrade.upgrade_caps import Berths
from pgbaton.actors.runtime.upgrade.usage_files import Handover, Ledger, Page, Want
from pgbaton.actors.topology.routing import EVERY
from pgbaton.protocol.startup import CancelRequest

log = logging.getLogger("pgbaton.daemon")

_TICK_S = 0.01
_RETRY_S = 1.0


class Overlap:
    """Ends by itself when the folder, or the old generation, has gone."""

    def __init__(self, admission: Admission, handover: Handover) -> None:
        self.handover = handover
        self._admission = admission
        self._host = admission.host
        self._ledger = Ledger(handover.folder)
        self._peers = Peers(self._ledger.folder, str(os.getpid()))
        self._berths = Berths(self._host)
        self._movers = Movers(admission, self._peers)
        self._forward_at_home = admission.forward_cancel
        self._written: Page | None = None
        self._counterparts: list[Page] = []  # The pages of the other generation.
        self._tasks: list[asyncio.Task[None]] = []
        self._peers.answer("cancel", CancelRequest, self._cancel_asked)

    def start(self) -> None:
        try:
            self._peers.listen()
        except FileNotFoundError:
            return  # A worker that was restarted after the upgrade.
        self._host.berths = self._berths
        self._admission.forward_cancel = self._forward_cancel
        self._tasks = [spawn(self._keep_page()), spawn(self._move_clients())]
        self._tick()

    def stop(self) -> None:
        if not self._tasks:
            return
        while self._tasks:
            self._tasks.pop().cancel()
        self._peers.close()
        self._counterparts = []
        self._host.berths = None
        self._admission.forward_cancel = self._forward_at_home
        self._berths.grant_all()
        self._movers.release_all()

    def lent_by_old(self, database: str | None) -> int:
        """What PAUSE must still wait for. A process yet to hear of the pause counts as one."""
        names = self._host.paused if database is None else {database}
        return sum(
            page.lent.get(name, 0) or name not in page.paused
            for page in self._counterparts
            if page.role == "leaving"
            for name in names
        )

    async def _keep_page(self) -> None:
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
            with self._ledger.locked() if self._berths.has_claims() else contextlib.nullcontext():
                others = [page for page in self._ledger.pages() if page.pid != os.getpid()]
                wants = self._berths.settle(others)
                self._write(wants)
        except OSError as error:
            if isinstance(error, FileNotFoundError):  # The folder is being removed.
                self.stop()
            elif not isinstance(error, BlockingIOError):
                logging.getLogger("pgbaton.io").warning(
                    "cannot use the upgrade's ledger: %s", error
                )
            return
        is_new = self.handover.role == "new"
        self._counterparts = [page for page in others if (page.role == "new") != is_new]
        self._berths.make_room(wants, [want for page in others for want in page.wants])
        if is_new and not self._counterparts:
            self._ledger.remove()
            self.stop()
        elif self.handover.role == "leaving" and self._counterparts:
            paused = {name for page in self._counterparts for name in page.paused}
            if paused != self._host.paused:
                self._host.set_paused(list(self._host.paused - paused), False)
                self._host.set_paused(list(paused - self._host.paused), True)

    def _write(self, wants: list[Want]) -> None:
        host, lent = self._host, Counter[str]()
        for site in host.sites.values():
            if host.is_paused(site.name):
                lent[site.name] += site.pool.leased
        if EVERY in host.paused:
            lent[EVERY] = lent.total()
        guests = self._admission.logging_in + self._movers.travelling + host.tunnels.count()
        page = Page(
            pid=os.getpid(),
            role=self.handover.role,
            held=dict(self._berths.held()),
            wants=wants,
            clients=len(host.clients) + guests,
            paused=set(host.paused),
            lent=dict(lent),
        )
        if page != self._written:
            self._ledger.write(page)
            self._written = page

    async def _move_clients(self) -> None:
        while self.handover.role != "new":
            # Looking at every client takes time, so many are looked at less often.
            await asyncio.sleep(_TICK_S * (1 + len(self._host.clients) / 1000))
            if (
                self.handover.role != "leaving"
                or not self._counterparts
                or self._admission.stopping
            ):
                self._movers.release_all()
                continue
            try:
                await self._movers.send_some(sorted(str(page.pid) for page in self._counterparts))
            except ControlError as error:
                log.warning("Clients cannot move yet: %s", error)
                self._movers.release_all()
                await asyncio.sleep(_RETRY_S)

    def _forward_cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        timeout_s = self._admission.settings.general.connect_timeout / 1000 + 5

        async def ask(page: Page) -> bool:
            try:
                return await self._peers.call(str(page.pid), "cancel", request, bool, (), timeout_s)
            except ControlError:
                return False

        async def search() -> None:
            found = any(await asyncio.gather(*map(ask, self._counterparts)))
            # Its client may have arrived here meanwhile.
            if found or await self._cancel_asked(request, []) or self._forward_at_home is None:
                done()
            else:
                self._forward_at_home(request, done)

        spawn(search())

    async def _cancel_asked(self, request: CancelRequest, descriptors: list[int]) -> bool:
        landed = asyncio.Event()
        found = self._admission.cancel_here(request, landed.set)
        if found:
            await landed.wait()
        return found
