"""The ways in which a pooler may be told to stop."""

import asyncio
from typing import Literal, get_args

# From the most patient to the least. Only "default" has time limits.
StopMode = Literal["wait_for_clients", "wait_for_servers", "default", "now"]
_BY_URGENCY = get_args(StopMode)


class StopOrder:
    """A stop under way can be made more urgent, but never more patient."""

    def __init__(self, mode: StopMode | None = None) -> None:
        self.mode = mode
        self._given = asyncio.Event()

    @property
    def given(self) -> bool:
        return self.mode is not None

    def give(self, mode: StopMode) -> bool:
        """Returns whether that changed anything."""
        if self.mode is not None and _BY_URGENCY.index(mode) <= _BY_URGENCY.index(self.mode):
            return False
        self.mode = mode
        self._given.set()
        return True

    async def wait(self) -> None:
        if not self.given:
            await self._given.wait()
