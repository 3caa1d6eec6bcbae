"""The mailbox that delivers messages to the actors of one process, in order."""

from collections.abc import Callable

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import HOST, Address, Checkin, Lease, Message
from pgbaton.actors.runtime.io import syscalls


class ActorSystem:
    def __init__(self, host: Actor, supervise: Callable[[Message, Exception], None]) -> None:
        self.host = host  # Carries out effects.
        self.supervise = supervise  # Called when handling a message raises.
        self.actors: dict[Address, Actor] = {HOST: host}
        self.mailbox: list[Message] = []
        self.running = False
        self.now_us = 0

    def tell(self, message: Message) -> None:
        """Delivers `message` and all that follows from it; from an effect, only queues it."""
        mailbox = self.mailbox
        mailbox.append(message)
        if self.running:
            return
        self.running = True
        self.now_us = syscalls.now_us()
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
                        mailbox.append(Checkin(message.pool, message.backend, True))
                except Exception as error:
                    if actor is not self.host:
                        del mailbox[size:]  # A handler that fails has said nothing.
                    self.supervise(message, error)
        finally:
            del mailbox[:index]
            self.running = False
