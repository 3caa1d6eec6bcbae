"""The mailbox that delivers messages to the actors of one process, in order."""

from collections.abc import Callable

import msgspec

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import HOST, Address, Lease, Message, unused
from pgbaton.actors.runtime.io import syscalls

_PACK_ENTRIES = 48
_FULL_ENTRIES = 4096


class ActorSystem:
    def __init__(self, host: Actor, supervise: Callable[[Message, Exception], None]) -> None:
        self.host = host  # Carries out effects.
        self.supervise = supervise  # Called when handling a message raises.
        self.actors: dict[Address, Actor] = {HOST: host}
        self.remote: Callable[[Message], None] | None = None  # For an address not in here.
        self.mailbox: list[Message] = []
        self.running = False
        self.now_us = 0
        # For the recorder: the time of each drain, then each message and how many it added.
        self.log: list[object] | None = None
        # Older entries, encoded while they were still in the cache: a list without its header.
        self.packed = bytearray()
        self.packed_count = 0
        self.packing = True
        self.encode_into = msgspec.msgpack.Encoder().encode_into
        self.on_log_full: Callable[[], None] = lambda: None
        self.notes: list[object] = []

    def note(self, entry: object) -> None:
        """Adds to the log, between drains."""
        if self.log is not None:
            (self.notes if self.running else self.log).append(entry)

    def tell(self, message: Message) -> None:
        """Delivers `message` and all that follows from it; from an effect, only queues it."""
        mailbox = self.mailbox
        mailbox.append(message)
        if self.running:
            return
        self.running = True
        self.now_us = syscalls.now_us()
        log = self.log
        if log is not None:
            log.append(self.now_us)
        index = 0
        try:
            while index < len(mailbox):
                message = mailbox[index]
                index += 1
                size = len(mailbox)
                actor = self.actors.get(message.to)
                try:
                    if actor is not None:
                        actor.handle(message, self.now_us, mailbox)
                    elif type(message) is Lease:
                        mailbox.append(unused(message))
                    elif self.remote is not None:
                        self.remote(message)
                    added = len(mailbox) - size
                except Exception as error:
                    if actor is not self.host:
                        del mailbox[size:]  # A handler that fails has said nothing.
                    self.supervise(message, error)
                    added = -1 - (len(mailbox) - size)
                if log is not None:
                    log.append(message)
                    log.append(added)
        finally:
            del mailbox[:index]
            self.running = False
        if log is not None:
            if self.notes:
                log.extend(self.notes)
                self.notes.clear()
            if len(log) >= _PACK_ENTRIES and self.packing:
                self.pack()
            if len(log) + self.packed_count >= _FULL_ENTRIES:
                self.on_log_full()

    def pack(self) -> None:
        log, start = self.log, len(self.packed)
        if log:
            self.encode_into(log, self.packed, start)
            header_size = 1 if len(log) < 16 else 3 if len(log) < 65536 else 5
            del self.packed[start : start + header_size]
            self.packed_count += len(log)
            del log[:]

    def take_log(self) -> bytes:
        """All entries so far, as one msgpack list; empty if there are none."""
        self.pack()
        count, self.packed_count = self.packed_count, 0
        encoded = b"\xdd" + count.to_bytes(4) + self.packed if count else b""
        self.packed = bytearray()
        return encoded
