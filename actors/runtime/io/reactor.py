"""Carries logged-in connections in rounds: read them all, think, then write them all.

A write wakes another process, which on a busy machine takes the core and its caches. With one
write after each message, as asyncio transports do, our own code always runs cold and costs twice
as much. With io_uring, a round's reads are one system call and its writes another. The reactor's
epoll descriptor is one reader of the event loop, which does all the rest.
"""

import asyncio
import contextlib
import logging
import os
import select
import socket
from collections.abc import Iterator
from typing import Any

from pgbaton.actors.runtime.base import syscalls
from pgbaton.actors.runtime.io import uring
from pgbaton.protocol import queues

log = logging.getLogger("pgbaton.io")

_READABLE = select.EPOLLIN
_WRITABLE = select.EPOLLOUT
_HIGH_WATER = 64 * 1024
_JOINED_WRITE_LIMIT = 64 * 1024
_LARGE_ROUND = 16  # Ready sockets.
_BEHIND_ROUNDS = 32  # More large ones than small ones by this many is no mere burst.


class ChannelHandler:
    """Receives a channel's events; the calls are those of `asyncio.Protocol`."""

    def data_received(self, data: bytes) -> None:
        """Bytes have arrived."""

    def eof_received(self) -> bool:
        """Returns whether the channel stays open for writing."""
        return False

    def connection_lost(self, error: Exception | None) -> None:
        """The last call."""

    def pause_writing(self) -> None:
        """The other end is not keeping up."""

    def resume_writing(self) -> None:
        """It has caught up."""


class Channel:
    """A connected socket; the calls are those of `asyncio.Transport`."""

    def __init__(self, reactor: "Reactor", descriptor: int, handler: ChannelHandler) -> None:
        self.reactor = reactor
        self.descriptor = descriptor
        self.handler = handler
        self.output: bytes | None = None  # Being written, from `offset`.
        self.offset = 0
        self.backlog: list[bytes] | None = None  # What follows it.
        self.backlog_size = 0
        self.slot = -1  # In the ring, while its output is there.
        self.received: bytes | None = None  # Read in this round.
        self.interest = 0
        self.wants_input = False
        self.at_eof = False
        self.blocked = False  # The kernel's buffer is full.
        self.paused_handler = False
        self.eof_due = False
        self.closing = False

    def write(self, data: bytes) -> None:
        if self.closing or self.eof_due:
            return
        if self.output is None:
            self.output = data
            self.reactor.flush_soon(self)
            if self.reactor.writes_at_once:
                self.reactor.writes_at_once = False
                try:  # noqa: SIM105
                    self.offset = syscalls.write(self.descriptor, data, 0)
                except OSError:
                    pass  # The flush meets it again, when the peer can be told.
        elif self.backlog is None and len(self.output) + len(data) <= _JOINED_WRITE_LIMIT:
            self.output += data
        else:
            self.backlog = self.backlog or []
            self.backlog.append(data)
            self.backlog_size += len(data)
            if self.blocked:
                self._regulate()

    def flush(self) -> None:
        while self.output is not None:
            try:
                if self.offset < len(self.output):
                    self.offset += syscalls.write(self.descriptor, self.output, self.offset)
            except OSError as error:
                self._write_failed(error)
                return
            if self.offset < len(self.output):
                self.blocked = True
                self._regulate()
                return
            self.offset = 0
            self.output = None
            if self.backlog is not None:
                self.output = b"".join(self.backlog)
                self.backlog = None
                self.backlog_size = 0
        if self.blocked or self.closing or self.eof_due:
            self._drained()

    def receive(self) -> bytes | None:
        return self.decode(syscalls.read(self.descriptor))

    def decode(self, data: bytes | None) -> bytes | None:
        """What the peer gets of a read. In both, None is nothing yet and empty is the end."""
        return data

    def _write_failed(self, error: OSError) -> None:
        # The reason that the other end hung up may still be there to read.
        with contextlib.suppress(OSError):
            last_words = self.receive() if self.wants_input and not self.closing else None
            if last_words:
                self.handler.data_received(last_words)
        self.lose(error)

    def _drained(self) -> None:
        self.blocked = False
        if self.closing:
            self.lose(None)
            return
        if self.eof_due:
            with contextlib.suppress(OSError), self.borrowed_socket() as connection:
                connection.shutdown(socket.SHUT_WR)
        self._regulate()

    def _regulate(self) -> None:
        if self.descriptor < 0:
            return
        reads = self.wants_input and not (self.at_eof or self.closing)
        self.reactor.watch(self, (_READABLE if reads else 0) | (_WRITABLE if self.blocked else 0))
        if self.paused_handler and not self.blocked:
            self.paused_handler = False
            self.handler.resume_writing()
        elif (
            self.blocked and not self.paused_handler and self.get_write_buffer_size() > _HIGH_WATER
        ):
            self.paused_handler = True
            self.handler.pause_writing()

    def reached_eof(self) -> None:
        self.at_eof = True
        self._regulate()
        if not self.handler.eof_received():
            self.abort()

    def get_write_buffer_size(self) -> int:
        return 0 if self.output is None else len(self.output) - self.offset + self.backlog_size

    def pause_reading(self) -> None:
        self.wants_input = False
        self._regulate()

    def resume_reading(self) -> None:
        self.wants_input = True
        self._regulate()

    def write_eof(self) -> None:
        self.eof_due = True
        if self.output is None and self.descriptor >= 0:
            self._drained()

    def is_closing(self) -> bool:
        return self.closing

    def close(self) -> None:
        self.closing = True
        if self.output is None:
            self.lose(None)
        else:
            self._regulate()

    def abort(self) -> None:
        self.lose(None)

    def lose(self, error: Exception | None) -> None:
        if self.descriptor >= 0:
            os.close(self.detach())
            self.reactor.loop.call_soon(self._report_loss, error)

    def detach(self) -> int:
        """Gives the descriptor up without closing it."""
        self.reactor.watch(self, 0)
        descriptor, self.descriptor = self.descriptor, -1
        self.reactor.channels[descriptor] = None
        self.closing = True
        self.output = self.backlog = None
        return descriptor

    def _report_loss(self, error: Exception | None) -> None:
        handler, self.handler = self.handler, _NOBODY  # No cycle, so both are freed at once.
        handler.connection_lost(error)

    @contextlib.contextmanager
    def borrowed_socket(self) -> Iterator[socket.socket]:
        connection = socket.socket(fileno=self.descriptor)
        try:
            yield connection
        finally:
            connection.detach()


_NOBODY = ChannelHandler()


class Reactor:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.poller = select.epoll()
        self.descriptor = self.poller.fileno()
        self.channels: list[Channel | None] = []  # By descriptor.
        self.unflushed: list[Channel] = []
        self.heard: list[Channel] = []  # Those that are read in this round.
        self.ring: uring.Ring | None = None
        self.flush_planned = False
        # With one socket to serve, the first write does not wait for the bookkeeping behind it.
        self.writes_at_once = False
        self.rounds = 0
        self.load_score = 0  # Rises with each large round, and falls with each small one.
        self.round_us = 0  # When the present round began; 0 between rounds.
        self.start()

    def start(self) -> None:
        self.loop.add_reader(self.poller.fileno(), self.run_round)

    def stop(self) -> None:
        self.flush()
        self.loop.remove_reader(self.poller.fileno())

    def use_ring(self, wanted: bool) -> None:
        try:
            self.ring = (self.ring or uring.create()) if wanted else None
        except OSError as error:
            log.info("Not using io_uring, so each query costs more: %s", error.strerror or error)

    def adopt(self, transport: Any, handler: ChannelHandler) -> Channel:
        """Takes over an asyncio transport that has nothing left to write. It is not yet read."""
        # One from another process needs no copy, for which there may be no descriptor left.
        if (inherited := transport.get_extra_info("descriptor")) is not None:
            return self.add(Channel(self, inherited, handler))
        # A TLS transport names the transport under it, and a channel that carries on its work.
        transport, make_channel = transport.get_extra_info("handover") or (transport, Channel)
        descriptor = os.dup(transport.get_extra_info("socket").fileno())
        transport.set_protocol(asyncio.Protocol())
        transport.close()
        return self.add(make_channel(self, descriptor, handler))

    def add(self, channel: Channel) -> Channel:
        self.channels.extend([None] * (channel.descriptor + 1 - len(self.channels)))
        self.channels[channel.descriptor] = channel
        return channel

    def watch(self, channel: Channel, interest: int) -> None:
        before, channel.interest = channel.interest, interest
        if interest == before:
            return
        if not before:
            self.poller.register(channel.descriptor, interest)
        elif interest:
            self.poller.modify(channel.descriptor, interest)
        else:
            self.poller.unregister(channel.descriptor)  # Or a hang-up would be reported for ever.

    def now_us(self) -> int:
        return self.round_us or syscalls.now_us()

    def overload_round(self) -> int:
        """The number of the present round if the process is behind with its sockets, or 0."""
        is_behind = self.load_score >= _BEHIND_ROUNDS and len(self.heard) > 1
        return self.rounds if is_behind else 0

    def flush_soon(self, channel: Channel) -> None:
        self.unflushed.append(channel)
        if not self.flush_planned:
            self.flush_planned = True
            self.loop.call_soon(self.flush)

    def flush(self) -> None:
        index = end = 0
        try:
            while index < len(self.unflushed):  # A flush may let a peer write more.
                if index == end:
                    end = min(len(self.unflushed), index + uring.slots())
                    if self.ring is not None and end - index > 1:
                        self._write_together(self.ring, index, end)
                channel = self.unflushed[index]
                index += 1
                channel.flush()
        finally:
            queues.forget(self.unflushed, index)
            self.flush_planned = bool(self.unflushed)
            if self.flush_planned:
                self.loop.call_soon(self.flush)

    def _write_together(self, ring: "uring.Ring", start: int, end: int) -> None:
        """Only moves offsets. Each channel's own flush sees to what is left, and to errors."""
        count = 0
        for index in range(start, end):
            channel = self.unflushed[index]
            if channel.output is not None and channel.slot < 0:  # It may be listed twice.
                channel.slot = count
                uring.add_write(ring, count, channel.descriptor, channel.output, channel.offset)
                count += 1
        uring.run(ring, count)
        for index in range(start, end):
            channel = self.unflushed[index]
            if channel.slot >= 0:
                channel.offset += uring.was_written(ring, channel.slot)
                channel.slot = -1

    def run_round(self) -> None:
        count = syscalls.wait(self.poller, self.descriptor, 0)
        self.flush_planned = True
        self.round_us = syscalls.now_us()
        self.rounds += 1
        step = 1 if count >= _LARGE_ROUND else -1
        self.load_score = min(max(self.load_score + step, 0), 2 * _BEHIND_ROUNDS)
        for index in range(count):
            channel = self.channels[syscalls.ready_descriptor(index)]
            if channel is not None:
                self._sort(channel, syscalls.ready_events(index))
        self._read_all()
        self.writes_at_once = count == 1
        for channel in self.heard:
            self._deliver(channel)
        queues.forget(self.heard, len(self.heard))
        self.round_us = 0
        self.writes_at_once = False
        self.flush()

    def _sort(self, channel: Channel, events: int) -> None:
        if channel.blocked and events != _READABLE:
            self.unflushed.append(channel)
        if channel.interest & _READABLE and events != _WRITABLE:
            self.heard.append(channel)

    def _read_all(self) -> None:
        count = len(self.heard)
        ring = self.ring if 1 < count <= uring.slots() else None
        if ring is not None:
            for slot in range(count):
                channel = self.heard[slot]
                uring.add_read(ring, slot, channel.descriptor)
            uring.run(ring, count)
        for slot in range(count):
            channel = self.heard[slot]
            try:
                data = None if ring is None else uring.was_read(ring, slot)
                channel.received = channel.receive() if data is None else channel.decode(data)
            except OSError as error:
                channel.lose(error)

    def _deliver(self, channel: Channel) -> None:
        data, channel.received = channel.received, None
        if channel.closing or data is None:
            return
        try:
            if data:
                channel.handler.data_received(data)
            else:
                channel.reached_eof()
        except Exception as error:
            log.error("internal error on a connection", exc_info=error)
            channel.lose(error)
