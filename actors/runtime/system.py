"""The mailbox that delivers messages to the actors of one process, in order."""

from collections.abc import Callable

from pgbaton.actors.messages import Actor, Address, Checkin, Lease, Message


class ActorSystem:
    def __init__(
        self,
        perform: Callable[[Message], None],
        supervise: Callable[[Message, Exception], None],
        clock_ns: Callable[[], int],
    ) -> None:
        self.perform = perform  # Carries out a message to the host.
        self.supervise = supervise  # Called when handling a message raises.
        self.clock_ns = clock_ns
        self.actors: dict[Address, Actor] = {}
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
        self.now_us = now_us = self.clock_ns() // 1000
        index = 0
        try:
            while index < len(mailbox):
                message = mailbox[index]
                index += 1
                size = len(mailbox)
                actor = self.actors.get(message.to)
                try:
                    if actor is not None:
                        actor.handle(message, now_us, mailbox)
                    elif not message.to:
                        self.perform(message)
                    elif type(message) is Lease:
                        mailbox.append(Checkin(message.pool, message.backend, True))
                except Exception as error:
                    if actor is not None:
                        del mailbox[size:]  # A handler that fails has said nothing.
                    self.supervise(message, error)
        finally:
            del mailbox[:index]
            self.running = False
