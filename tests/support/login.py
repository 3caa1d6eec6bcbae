"""A listener that only logs clients in, and the raw pieces of a login."""

import asyncio
import functools
from contextlib import asynccontextmanager

import uvloop

from pgbaton.actors.runtime.auth.handshake import Handshake
from pgbaton.actors.runtime.auth.policy import LoginPolicy
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.topology.settings import General, User
from pgbaton.protocol import wire


def packet(code, body):
    return wire.int32(len(body) + 8) + wire.int32(code) + body


SSL_REQUEST = packet(80877103, b"")
GSS_REQUEST = packet(80877104, b"")


def on_uvloop(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        # pytest-timeout cannot interrupt an idle uvloop.
        uvloop.run(asyncio.wait_for(test(*args, **kwargs), 60))

    return run


def credentials(username, password, **server_side):
    return Credentials(User(username=username, password=password, pool_size=1, **server_side))


async def read_message(reader):
    header = await reader.readexactly(5)
    return header[:1], await reader.readexactly(int.from_bytes(header[1:]) - 4)


class RecordingHandler:
    def __init__(self, users):
        self.users = {user.username: user for user in users}
        self.policy = LoginPolicy(General())
        self.admitted = []
        self.endings = []
        self.cancels = asyncio.Queue()
        self.has_ended = asyncio.Event()
        self.transports = []

    def opened(self, login):
        self.transports.append(login.transport)

    def to_prove(self, startup, login):
        return startup

    async def credentials_for(self, startup, login):
        return self.users.get(startup.user)

    def admit(self, startup, login, rest):
        transport = login.transport
        self.admitted.append((startup, rest))
        transport.set_protocol(asyncio.Protocol())
        transport.write(wire.message(b"K", bytes(8)) + wire.READY_IDLE)

    def cancel(self, request, done):
        self.cancels.put_nowait((request, done))

    def ended(self, login, startup, reason, kind):
        self.endings.append(kind)
        self.has_ended.set()


@asynccontextmanager
async def listening(*users, **handshake_options):
    handler = RecordingHandler(users)
    server = await asyncio.get_running_loop().create_server(
        lambda: Handshake(handler, **handshake_options), "127.0.0.1", 0
    )
    handler.port = server.sockets[0].getsockname()[1]
    try:
        yield handler
    finally:
        server.close()
        for transport in handler.transports:
            transport.abort()
