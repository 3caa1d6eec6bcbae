"""Makes the cancel keys of clients, and finds the client that has one.

The process id in a key names the node and the worker that made it. That is only where to look
first: consoles and replication have keys of their own, and an upgrade keeps old ones.
"""

import hmac
import secrets
import zlib
from collections.abc import Callable

from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest

_NODE_BITS = 7
_OWN_BITS = 23  # Random, but for their remainder by the number of workers.


def node_tag(node: str) -> int:
    """Several nodes may have the same."""
    return zlib.crc32(node.encode()) % (1 << _NODE_BITS)


def node_tag_in(request: CancelRequest) -> int:
    return (request.process_id >> _OWN_BITS) % (1 << _NODE_BITS)


def worker_in(request: CancelRequest, workers: int) -> int:
    return request.process_id % (1 << _OWN_BITS) % workers


def random_process_id(node: str | None = None, index: int = 0, workers: int = 1) -> int:
    tag = secrets.randbits(_NODE_BITS) if node is None else node_tag(node)
    return tag << _OWN_BITS | secrets.randbelow((1 << _OWN_BITS) // workers) * workers + index


class CancelKeys:
    def __init__(self, peer_id: int, draw_process_id: Callable[[], int]) -> None:
        self._peer_id = peer_id
        self._draw_process_id = draw_process_id
        self._clients: dict[bytes, ClientConnection] = {}

    def new_key(self, secret_size: int) -> bytes:
        # Above any real process id, so that pg_cancel_backend() on it cannot hit another session.
        while True:
            key = wire.int32(1 << 30 | self._draw_process_id()) + secrets.token_bytes(secret_size)
            if not self.knows(key := peer_keys.stamped(key, self._peer_id)):
                return key

    def add(self, client: ClientConnection) -> None:
        self._clients[self._index_of(client.key)] = client

    def remove(self, client: ClientConnection) -> None:
        del self._clients[self._index_of(client.key)]

    def knows(self, key: bytes) -> bool:
        return self._index_of(key) in self._clients

    def client_for(self, request: CancelRequest) -> ClientConnection | None:
        client = self._clients.get(self._index_of(wire.int32(request.process_id) + request.secret))
        return client if client and hmac.compare_digest(client.key[4:], request.secret) else None

    def _index_of(self, key: bytes) -> bytes:
        # A peer id leaves room for only 16384 process ids, so there they may repeat.
        return key if self._peer_id else key[:4]
