"""Takes a cancel request to the node that made its key. Thespian carries it only encrypted."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from pgbaton.actors.runtime.cancel.keys import node_tag, node_tag_in
from pgbaton.actors.topology.settings import Cluster
from pgbaton.protocol.startup import CancelRequest

log = logging.getLogger("pgbaton.daemon")

_MAX_UNDER_WAY = 64  # Anyone may send a cancel, and a flood must not delay the renewal of permits.


class NodeCancels:
    def __init__(
        self,
        cluster: Cluster,
        key: bytes,
        timeout_s: float,
        send: Callable[[str, bytes, bytes], Awaitable[None]],
        cancel_here: Callable[[CancelRequest], Awaitable[object]],
    ) -> None:
        """`send` takes a node, a nonce and what `receive` is to get there."""
        self._cluster = cluster
        self._timeout_s = timeout_s
        self._send = send
        self._cancel_here = cancel_here
        self._cipher = AESGCM(key)
        self._landed: dict[bytes, asyncio.Event] = {}  # By nonce.

    async def forward(self, request: CancelRequest) -> None:
        """Returns once it has landed, so that it cannot hit the client's next query."""
        others = self._cluster.nodes.keys() - {self._cluster.node}
        makers = [node for node in others if node_tag(node) == node_tag_in(request)]
        if len(self._landed) < _MAX_UNDER_WAY:
            await asyncio.gather(*(self._forward_to(node, request) for node in makers))

    async def _forward_to(self, node: str, request: CancelRequest) -> None:
        nonce = secrets.token_bytes(12)
        sealed = self._cipher.encrypt(nonce, msgspec.msgpack.encode(request), node.encode())
        landed = self._landed[nonce] = asyncio.Event()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._timeout_s):
                    await self._send(node, nonce, sealed)
                    await landed.wait()
        finally:
            del self._landed[nonce]

    async def receive(self, origin: str, nonce: bytes, sealed: bytes) -> None:
        if not sealed:
            if landed := self._landed.get(nonce):
                landed.set()
            return
        try:
            plain = self._cipher.decrypt(nonce, sealed, self._cluster.node.encode())
        except InvalidTag:
            log.warning("a cancel from node %s was meant for another node", origin)
            return
        await self._cancel_here(msgspec.msgpack.decode(plain, type=CancelRequest))
        await self._send(origin, nonce, b"")
