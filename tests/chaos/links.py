"""The network between the pooler and PostgreSQL, where links are cut, stalled and counted."""

import select
import socket
import struct
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from tests.support.client import open_socket
from tests.support.relay import Relay


def reset_on_close(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@dataclass(eq=False)
class Link:
    pooler: socket.socket
    server: socket.socket
    user: str | None = None  # None for a cancel request.
    ended: bool = False
    stalled_until: float = 0

    def is_held_by_pooler(self):
        hang_up = select.poll()
        hang_up.register(self.pooler, select.POLLRDHUP)
        return not self.ended and not hang_up.poll(0)

    def cut(self):
        self.ended = True
        for end in (self.pooler, self.server):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if (stall := self.stalled_until - time.monotonic()) > 0:
                    time.sleep(stall)
                sink.sendall(data)
        self.ended |= source is self.server
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


class Network(Relay):
    """Counts at every login, the only moment at which a cap can be passed."""

    request_queue_size = 128

    def __init__(self, postgres):
        self.peak_total = self.peak_of_one_user = self.logins = 0
        self._links = []
        self._lock = threading.Lock()
        super().__init__(postgres)

    def backend_links(self):
        with self._lock:
            return [link for link in self._links if link.user and not link.ended]

    def finish_request(self, request, client_address):
        with suppress(OSError), open_socket(self._postgres.host, self._postgres.port) as server:
            server.settimeout(None)
            request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            words = request.recv(1 << 16, socket.MSG_PEEK)[8:].split(b"\0")
            user = dict(zip(words[::2], words[1::2], strict=False)).get(b"user")
            link = Link(request, server, user and user.decode())
            self._admit(link)
            replies = threading.Thread(target=link.carry, args=(server, request), daemon=True)
            replies.start()
            link.carry(request, server)
            replies.join()
            with self._lock:
                self._links.remove(link)

    def _admit(self, link):
        with self._lock:
            self._links.append(link)
            held = Counter(each.user for each in self._links if each.is_held_by_pooler())
            del held[None]
            self.logins += link.user is not None
            self.peak_total = max(self.peak_total, held.total())
            self.peak_of_one_user = max([self.peak_of_one_user, *held.values()])
