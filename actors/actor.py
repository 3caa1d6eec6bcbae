"""What every actor is: an object with one synchronous handler."""

from pgbaton.actors.messages import Message, Outbox


class Actor:
    # Not state: the recorder's encoding of it, kept until the next delivery.
    _recorded: object

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        """Changes the actor's own state, and appends what it says to `out`."""
        raise TypeError(f"{type(self).__name__} cannot handle {type(message).__name__}")
