"""The main process's calls to the hub."""

import asyncio
import contextlib
from pathlib import Path

from pgbaton.actors.runtime.ipc.rpc import ProcessUnreachable, Rpc
from pgbaton.actors.runtime.trace.commands import TraceAction
from pgbaton.actors.runtime.workers.desired_state import trace_file_of
from pgbaton.actors.runtime.workers.hub_rpc_server import HUB, HubConfig
from pgbaton.actors.topology.settings import General

_TRACE_KEYS = ("flight_recorder_size", "trace_dir", "trace_file_size", "trace_files_kept")


class HubRpcClient:
    def __init__(self, rpc: Rpc, trace_file: Path | None) -> None:
        self._rpc = rpc
        self.trace_file = trace_file
        self._hubs_started = 0  # Hubs that have been configured.
        self._one_at_a_time = asyncio.Lock()

    async def configure(self, general: General, tracing: bool) -> None:
        """Harmless to repeat, which is how a new hub learns what to record."""
        keys = General(**{key: getattr(general, key) for key in _TRACE_KEYS})
        async with self._one_at_a_time:
            hub_config = HubConfig(
                keys, trace_file_of(self.trace_file, HUB, self._hubs_started + 1), tracing
            )
            with contextlib.suppress(ProcessUnreachable):
                self._hubs_started += await self._rpc.call(HUB, "configure", hub_config, bool)

    async def trace(self, action: TraceAction) -> str:
        return await self._rpc.call(HUB, "trace", action, str, timeout_s=30)

    async def close(self) -> None:
        with contextlib.suppress(ProcessUnreachable):
            await self._rpc.call(HUB, "close", None, type(None), timeout_s=2)
