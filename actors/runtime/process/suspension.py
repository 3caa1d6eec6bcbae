"""Stops reading pooled connections, and writes out what was already read."""

import asyncio

from pgbaton.actors.runtime.auth.login_service import LoginService
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.reactor import Channel
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy.batching.batch import Batch
from pgbaton.actors.runtime.proxy.timeouts import TimeoutSweep

_POLL_S = 0.01


class Suspension:
    """Takes the reactor off the event loop, so that it costs nothing when not in force."""

    def __init__(
        self, runtime: Runtime, timeouts: TimeoutSweep, login_service: LoginService
    ) -> None:
        self._login_service = login_service
        self._timeouts = timeouts
        self._runtime = runtime
        self._reactor = runtime.reactor
        self._task: asyncio.Task[None] | None = None

    @property
    def in_force(self) -> bool:
        return self._task is not None

    def begin(self) -> None:
        if self._task is None:
            self._reactor.stop()
            self._task = spawn(self._keep())

    def end(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._task = None
            self._reactor.start()
            self._timeouts.configure(self._runtime.table.revision)

    def _blocked(self) -> list[Channel]:
        return [each for each in self._reactor.channels if each is not None and each.blocked]

    def unflushed(self) -> int:
        return len(self._blocked())

    async def _keep(self) -> None:
        loop = self._reactor.loop
        deadline = loop.time() + self._login_service.settings.general.suspend_timeout / 1000
        while not self._login_service.stopping:
            self._timeouts.stop()  # Each time, because a reload starts them again.
            for channel in self._blocked():
                channel.flush()
                if channel.blocked and loop.time() >= deadline:
                    channel.abort()
            self._finish_own_work()
            await asyncio.sleep(_POLL_S)
        self.end()

    def _finish_own_work(self) -> None:
        """Our own queries, closes and batches have deadlines, which they must not miss."""
        for pool in list(self._runtime.pools.values()):
            for backend in list(pool.backends.values()):
                channel = backend.transport
                is_timed = backend.deadline or backend.closing or isinstance(backend.holder, Batch)
                if is_timed and not channel.closing:
                    _read_once(channel)


def _read_once(channel: Channel) -> None:
    try:
        data = channel.receive()
    except OSError as error:
        channel.lose(error)
        return
    if data:
        channel.handler.data_received(data)
    elif data is not None:
        channel.reached_eof()
