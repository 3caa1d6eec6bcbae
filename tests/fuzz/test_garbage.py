"""Garbage from a client or a server costs that connection and nothing else."""

import socket
import socketserver
import threading
from contextlib import suppress

import pytest

from tests.support import frontend as f
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

GARBAGE = [
    b"\xff" * 64,
    bytes(64),
    b"HTTP/1.1 400 Bad Request\r\n\r\n",
    b"D\0\0\0\3",
    f.message("Z", b"too long"),
]
GREETING = f.message("R", bytes(4)) + f.message("K", bytes(8)) + f.message("Z", b"I")


class MockServer(socketserver.ThreadingTCPServer):
    """Answers the startup packet with `greeting`, and the client's query with `garbage`."""

    daemon_threads = True
    greeting = garbage = b""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.host, self.port = self.server_address
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, request, client_address):
        with suppress(OSError):
            request.recv(1 << 16)
            request.sendall(self.greeting)
            while (data := request.recv(1 << 16)) and b"garbage" not in data:
                if not data.startswith(b"Q"):
                    return
                request.sendall(f.message("I") + f.message("Z", b"I"))
            request.sendall(self.garbage)


@pytest.fixture
def mock():
    with MockServer() as server:
        yield server
        server.shutdown()


def test_garbage_costs_only_the_connection_it_came_on(postgres, pooler, mock):
    pools = {"real": pool(postgres, size=2), "mock": pool(mock, max_db_connections=1)}
    running = pooler(pools, query_wait_timeout=100)

    def connect(database=None):
        client = WireClient(running.host, running.port)
        if database:
            client.log_in(database, USER, PASSWORD)
        return client

    with connect("real") as bystander, Operator(running) as operator:
        pid = bystander.hold_backend()
        for garbage in GARBAGE:
            mock.greeting = garbage
            with connect("mock") as client:
                assert client.greeting.sqlstates
        for garbage in GARBAGE:
            with connect() as stranger, connect("real") as idle, connect("real") as busy:
                wait_until(lambda: not busy.query("BEGIN").sqlstates, "a backend")
                for client in (stranger, idle, busy):
                    client.socket.sendall(garbage)
                    client.socket.shutdown(socket.SHUT_WR)
                    assert all(reply.kind == "E" for reply in client.read_until_closed())
            mock.greeting, mock.garbage = GREETING, garbage
            with wait_until(lambda: _if_welcomed(connect("mock")), "a login") as client:
                client.send(f.query("SELECT 'garbage'"))
                assert client.read_until_closed().sqlstates
        assert bystander.backend_pid() == pid
        assert bystander.status == "T"
        wait_until(lambda: operator.figure("POOL_COORDINATOR", "current", database="mock") == 0)
        with connect("real") as newcomer:
            wait_until(lambda: not newcomer.query("SELECT 1").sqlstates, "a backend")


def _if_welcomed(client):
    return client.close() if client.greeting.sqlstates else client
