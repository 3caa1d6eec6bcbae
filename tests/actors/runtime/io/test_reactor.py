import asyncio
import contextlib
import os
import random
import resource
import socket

import pytest
import uvloop

from pgbaton.actors.runtime.io.reactor import Channel, ChannelHandler, Reactor
from pgbaton.actors.runtime.process.daemon import is_compiled
from tests.chaos.links import reset_on_close

MORE_THAN_A_RING = 300


class Echo(ChannelHandler):
    def __init__(self, reactor, connection):
        connection.setblocking(False)
        self.channel = reactor.add(Channel(reactor, connection.detach(), self))
        self.channel.resume_reading()
        self.lost = reactor.loop.create_future()

    def data_received(self, data):
        self.channel.write(data)

    def connection_lost(self, error):
        self.lost.set_result(error)


@pytest.fixture(params=["ring", "plain"])
def run(request):
    """Calls a coroutine function with a reactor, and a maker of connections to an echo."""

    async def prepared(scenario):
        def connect():
            far = cleanup.enter_context(socket.create_connection(listener.getsockname()))
            far.setblocking(False)
            echo = Echo(reactor, listener.accept()[0])
            cleanup.callback(echo.channel.abort)
            return echo, far

        reactor = Reactor()
        reactor.use_ring(request.param == "ring")
        with socket.create_server(("127.0.0.1", 0)) as listener, contextlib.ExitStack() as cleanup:
            await asyncio.wait_for(scenario(reactor, connect), 30)
        reactor.stop()

    return lambda scenario: asyncio.run(prepared(scenario))


async def received(connection, size):
    data = bytearray()
    while len(data) < size:
        piece = await asyncio.get_running_loop().sock_recv(connection, 1 << 16)
        if not piece:
            break
        data += piece
    return data


def reset(connection):
    reset_on_close(connection)
    connection.close()


def test_each_of_a_crowd_gets_its_own_bytes_back(run):
    async def scenario(reactor, connect):
        ends = [connect()[1] for _ in range(MORE_THAN_A_RING)]
        for lap in range(3):
            texts = [b"%d of %d;" % (lap, number) * (number + 1) for number in range(len(ends))]
            for end, text in zip(ends, texts, strict=True):
                end.sendall(text)
            for end, text in zip(ends, texts, strict=True):
                assert await received(end, len(text)) == text

    run(scenario)


def test_one_flush_serves_more_channels_than_a_ring_holds(run):
    async def scenario(reactor, connect):
        pairs = [connect() for _ in range(MORE_THAN_A_RING)]
        for number, (echo, _) in enumerate(pairs):
            echo.channel.write(b"%03d" % number)
            echo.channel.close()
        reactor.flush()
        for number, (_, end) in enumerate(pairs):
            assert await received(end, 4) == b"%03d" % number

    run(scenario)


def test_streams_larger_than_the_kernels_buffers_arrive_whole_and_in_order(run):
    async def stream(end, seed):
        text = random.Random(seed).randbytes(8 << 20)
        await asyncio.get_running_loop().sock_sendall(end, text)
        assert await received(end, len(text)) == text

    async def scenario(reactor, connect):
        await asyncio.gather(*(stream(connect()[1], seed) for seed in range(4)))

    run(scenario)


def test_a_channel_that_is_due_twice_is_written_once(run):
    async def scenario(reactor, connect):
        echo, end = connect()
        echo.channel.write(b"first ")
        echo.channel.flush()
        echo.channel.write(b"second")
        echo.channel.close()
        assert await received(end, 100) == b"first second"

    run(scenario)


@pytest.mark.parametrize("found_by", ["read", "write"])
def test_a_reset_connection_is_lost_alone(run, found_by):
    async def scenario(reactor, connect):
        (_, before), (broken, end), (_, after) = pairs = [connect() for _ in range(3)]
        reset(end)
        for echo, far in pairs:
            if found_by == "write":
                echo.channel.write(b"text")
            elif echo is not broken:
                far.sendall(b"text")
        reactor.flush()
        assert isinstance(await broken.lost, ConnectionError)
        assert await received(before, 4) == await received(after, 4) == b"text"

    run(scenario)


def test_a_write_that_fails_in_a_round_of_its_own_is_reported_afterwards(run):
    async def scenario(reactor, connect):
        (speaker, end), (broken, gone) = connect(), connect()
        broken.channel.pause_reading()
        reset(gone)
        speaker.data_received = broken.channel.write
        end.sendall(b"text")
        assert isinstance(await broken.lost, ConnectionError)
        assert not speaker.channel.closing

    run(scenario)


def test_the_end_of_input_closes_only_its_channel(run):
    async def scenario(reactor, connect):
        (ended, end), (_, other) = connect(), connect()
        end.shutdown(socket.SHUT_WR)
        other.sendall(b"text")
        assert await ended.lost is None
        assert await received(other, 4) == b"text"

    run(scenario)


def test_a_reactor_that_is_stopped_and_started_keeps_its_ring(run):
    async def scenario(reactor, connect):
        ring, (_, end) = reactor.ring, connect()
        reactor.stop()
        end.sendall(b"text")
        reactor.start()
        assert await received(end, 4) == b"text"
        assert reactor.ring is ring

    run(scenario)


def test_turning_the_ring_off_gives_its_descriptor_back(run):
    async def scenario(reactor, connect):
        reactor.use_ring(False)
        before = os.listdir("/proc/self/fd")
        for wanted in (True, True, False):
            reactor.use_ring(wanted)
        assert os.listdir("/proc/self/fd") == before

    run(scenario)


def test_a_ring_that_the_kernel_refuses_is_logged_and_done_without(run, caplog):
    async def scenario(reactor, connect):
        ends = [connect()[1] for _ in range(2)]
        reactor.use_ring(False)
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
        try:
            reactor.use_ring(True)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        assert ("Not using io_uring" in caplog.text) == is_compiled()
        for end in ends:
            end.sendall(b"text")
        assert [await received(end, 4) for end in ends] == [b"text"] * 2

    caplog.set_level("INFO", "pgbaton.io")
    run(scenario)


def test_what_the_event_loop_was_given_goes_out_ahead_of_what_follows_adoption():
    """Some releases of uvloop hold a write back until the end of the loop's turn."""

    async def scenario():
        loop, reactor = asyncio.get_running_loop(), Reactor()
        near, far = socket.socketpair()
        with far:
            far.setblocking(False)
            transport, _ = await loop.connect_accepted_socket(asyncio.Protocol, near)
            transport.write(b"first ")
            channel = reactor.adopt(transport, ChannelHandler())
            channel.write(b"second")
            reactor.stop()
            channel.close()
            assert await loop.sock_recv(far, 100) == b"first second"

    uvloop.run(scenario())
