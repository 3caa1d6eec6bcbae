"""A loopback TCP relay in front of PostgreSQL that can delay chosen packets."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

from tests.support.client import open_socket
from tests.support.frontend import cancel_request
from tests.support.waiting import PATIENCE_SECONDS

CANCEL_MARKER = cancel_request(b"")[4:]


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, postgres):
        super().__init__(("127.0.0.1", 0), None)
        self.host, self.port = self.server_address
        self._postgres = postgres
        self._marker = None
        self._caught, self._released = threading.Event(), threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    @contextmanager
    def delaying(self, marker):
        """Hold packets to PostgreSQL that contain `marker` until the block ends."""
        self._caught.clear()
        self._released.clear()
        self._marker = marker
        try:
            yield
        finally:
            self._marker = None
            self._released.set()

    def wait_until_caught(self):
        assert self._caught.wait(PATIENCE_SECONDS), "the packet to delay never came"

    def finish_request(self, request, client_address):
        with open_socket(self._postgres.host, self._postgres.port) as upstream:
            upstream.settimeout(None)
            request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self._pump, args=(upstream, request), daemon=True)
            replies.start()
            self._pump(request, upstream, self._delay)
            replies.join()

    def _delay(self, data):
        marker = self._marker
        if marker is not None and marker in data:
            self._caught.set()
            self._released.wait()

    @staticmethod
    def _pump(source, sink, inspect=None):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if inspect:
                    inspect(data)
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
