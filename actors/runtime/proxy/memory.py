"""Holds what all clients together make us buffer to `max_memory_usage`."""

import asyncio

from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.protocol.relay.detached import whole_size_needed

# Ordinary use of prepared statements by very many clients must not get any of them dropped.
STATEMENT_ALLOWANCE = 1 << 20
_SWEEP_S = 1.0
_SWEEP_SLICE = 500


def usage_of(client: ClientConnection) -> int:
    if client.left:
        return 0
    conversation = client.conversation
    statements = conversation.named_bytes
    if conversation.unnamed is not None:
        statements += len(conversation.unnamed.body)
    unwritten = client.transport.get_write_buffer_size()
    if client.backend is not None:
        unwritten += client.backend.transport.get_write_buffer_size()
    return conversation.held_size + unwritten + max(0, statements - STATEMENT_ALLOWANCE)


def largest_over(usage: dict[int, int], limit: int) -> list[int]:
    """The fewest clients without whom the rest fit."""
    excess = sum(usage.values()) - limit
    chosen = []
    for number in sorted(usage, key=usage.__getitem__, reverse=True):
        if excess <= 0:
            break
        chosen.append(number)
        excess -= usage[number]
    return chosen


class MemoryBudget:
    """Large input is counted as it arrives; everything else by a sweep, at no cost per query."""

    def __init__(self, clients: dict[int, ClientConnection]) -> None:
        self.limit = 0
        self._clients = clients
        self._usage: dict[int, int] = {}  # By client, as last seen, and only if not 0.
        self._total = 0
        self._shedding = False

    def count(self, client: ClientConnection) -> None:
        self._record(client.number, usage_of(client))
        # Later, because the caller may be in the middle of relaying.
        size = whole_size_needed(client.conversation)
        if size > self.limit:
            text = (
                f"a message of {size} bytes must be held whole, "
                f"and max_memory_usage is {self.limit} bytes"
            )
            asyncio.get_running_loop().call_soon(client.fail, "54000", text)
        elif self._total > self.limit and not self._shedding:
            self._shedding = True
            asyncio.get_running_loop().call_soon(self._shed)

    def forget(self, number: int) -> None:
        self._record(number, 0)

    async def sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            numbers = list(self._clients)
            for start in range(0, len(numbers), _SWEEP_SLICE):
                self._measure(numbers[start : start + _SWEEP_SLICE])
                await asyncio.sleep(0)
            if self._total > self.limit:
                self._shed()

    def _measure(self, numbers: list[int]) -> None:
        for number in numbers:
            client = self._clients.get(number)
            size = 0 if client is None else usage_of(client)
            if size or number in self._usage:
                self._record(number, size)

    def _record(self, number: int, size: int) -> None:
        self._total += size - self._usage.pop(number, 0)
        if size:
            self._usage[number] = size

    def _shed(self) -> None:
        self._shedding = False
        self._measure(list(self._usage))  # Nobody is dropped on an old figure.
        for number in largest_over(self._usage, self.limit):
            size = self._usage.get(number, 0)
            self.forget(number)
            if client := self._clients.get(number):
                text = f"out of memory: max_memory_usage is reached, {size} bytes by this client"
                client.fail("53200", text)
