"""The mailbox that delivers messages to the actors of one process, in order."""

from collections.abc import Callable

import msgspec

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import RUNTIME, Address, Lease, Message, unused
from pgbaton.actors.runtime.base import log_encoding, syscalls
from pgbaton.protocol import queues

_FULL_ENTRIES = 4096
Supervise = Callable[[Message, Exception], None]


def unsupervised(message: Message, error: Exception) -> None:
    raise error


class ActorSystem:
    def __init__(
        self,
        dispatcher: Actor,
        supervise: Supervise,
        remote: Callable[[Message], None] | None = None,
    ) -> None:
        self.dispatcher = dispatcher  # Carries out effects.
        self.supervise = supervise  # Called when handling a message raises.
        self.actors: dict[Address, Actor] = {RUNTIME: dispatcher}
        self.remote = remote  # For an address not in here.
        self.mailbox: list[Message] = []
        self.running = False
        self.now_us = 0
        # For the recorder. The log has the time of each drain, then each message and how many it
        # added, and notes between drains. It is a msgpack list without its header.
        self.recording = False
        self.packed = bytearray()
        self.packed_size = 0
        self.packed_count = 0
        self.encode_into = msgspec.msgpack.Encoder().encode_into
        self.on_log_full: Callable[[], None] = lambda: None
        self.notes: list[object] = []

    def note(self, entry: object) -> None:
        """Adds to the log, between drains."""
        if self.recording and self.running:
            self.notes.append(entry)
        elif self.recording:
            self.encode_into(entry, self.packed, self.packed_size)
            self.packed_size = len(self.packed)
            self.packed_count += 1

    def tell(self, message: Message) -> None:
        """Delivers `message` and all that follows from it; from an effect, only queues it."""
        mailbox = self.mailbox
        mailbox.append(message)
        if self.running:
            return
        self.running = True
        self.now_us = syscalls.now_us()
        recording = self.recording
        if recording:
            self.packed_size = log_encoding.put_number(self.packed, self.packed_size, self.now_us)
            self.packed_count += 1
        index = 0
        try:
            while index < len(mailbox):
                message = delivered = mailbox[index]
                index += 1
                size = len(mailbox)
                actor = self.actors.get(delivered.to)
                try:
                    if actor is not None:
                        actor._recorded = None
                        actor.handle(message, self.now_us, mailbox)
                    elif type(message) is Lease:
                        mailbox.append(unused(message))
                    elif self.remote is not None:
                        self.remote(message)
                    added = len(mailbox) - size
                except Exception as error:
                    if actor is not self.dispatcher:
                        del mailbox[size:]  # A handler that fails has said nothing.
                    self.supervise(message, error)
                    added = -1 - (len(mailbox) - size)
                if recording:
                    self._record(message, added)
        finally:
            queues.forget(mailbox, index)
            self.running = False
        if self.notes:
            notes, self.notes = self.notes, []
            for entry in notes:
                self.note(entry)
        if self.packed_count >= _FULL_ENTRIES:
            self.on_log_full()

    def tell_all(self, messages: list[Message]) -> None:
        """Delivers all of them before anything that follows from any."""
        if messages:
            self.mailbox.extend(messages[:-1])
            self.tell(messages[-1])

    def _record(self, message: Message, added: int) -> None:
        size = log_encoding.put_message(self.packed, self.packed_size, message, self.encode_into)
        self.packed_size = log_encoding.put_number(self.packed, size, added)
        self.packed_count += 2

    def take_log(self) -> bytes:
        """All entries so far, as one msgpack list; empty if there are none."""
        count, size = self.packed_count, self.packed_size
        self.packed_count = self.packed_size = 0
        return b"\xdd" + count.to_bytes(4) + memoryview(self.packed)[:size] if count else b""
