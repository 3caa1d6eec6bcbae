"""Passes cancel requests to the other poolers that share our address."""

import asyncio
import math
import time

from pgbaton.actors.runtime.postgres.connector import Address, send_cancel
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Dialect
from pgbaton.actors.topology.settings import Peer, Settings
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest


class PeerTarget:
    """The way to one peer, and the requests that are on it."""

    def __init__(self, peer: Peer) -> None:
        self.peer = peer
        self.waiting = 0
        self.in_flight = 0
        self._turns = asyncio.Semaphore(peer.pool_size)

    @property
    def _address(self) -> Address:
        host, port = self.peer.host, self.peer.port
        if host.startswith("@"):
            return f"\0{host[1:]}/.s.PGSQL.{port}"
        return f"{host}/.s.PGSQL.{port}" if host.startswith("/") else (host, port)

    async def deliver(self, key: bytes) -> bool:
        self.waiting += 1
        try:
            await self._turns.acquire()
        finally:
            self.waiting -= 1
        self.in_flight += 1
        try:
            return await send_cancel(self._address, key, math.inf)
        finally:
            self.in_flight -= 1
            self._turns.release()


class PeerGroup:
    def __init__(self, settings: Settings, dialect: Dialect = NATIVE) -> None:
        self._dialect = dialect
        self.targets: dict[int, PeerTarget] = {}
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._own_id = settings.general.peer_id
        self._timeout_s = settings.general.cancel_wait_timeout / 1000 or None
        before, self.targets = self.targets, {}
        for number, peer in settings.peers.items():
            if self._own_id not in (0, number):
                target = before.get(number)
                self.targets[number] = (
                    target if target and target.peer == peer else PeerTarget(peer)
                )

    def as_issued(self, request: CancelRequest) -> CancelRequest:
        """One of our own keys as its client has it, before any peer counted a hop."""
        key = wire.int32(request.process_id) + request.secret
        if self._own_id and peer_keys.owner_of(key) == self._own_id:
            return CancelRequest(request.process_id, peer_keys.with_all_hops(key)[4:])
        return request

    async def forward(self, request: CancelRequest) -> bool:
        """False unless the key is a peer's."""
        key = wire.int32(request.process_id) + request.secret
        owner = peer_keys.owner_of(key)
        if owner is None or owner not in self.targets:
            return False
        await self._forward(owner, self.targets[owner], key)
        return True

    async def _forward(self, owner: int, target: PeerTarget, key: bytes) -> None:
        began = time.monotonic()
        problem = "it has run out of hops; do all peers have the same list?"
        if (onward := peer_keys.after_a_hop(key)) is not None:
            try:
                async with asyncio.timeout(self._timeout_s):
                    if await target.deliver(onward):
                        return
                problem = "the connection failed"
            except TimeoutError:
                problem = "cancel_wait_timeout"
        self._dialect.cancel_not_forwarded(owner, problem, time.monotonic() - began)
