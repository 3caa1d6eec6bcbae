"""Carries out the one effect that every transaction has, and passes the others on."""

from collections.abc import Callable

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import Attach, JoinBatch, Message, Outbox
from pgbaton.actors.runtime.proxy.batching.batch import Batches
from pgbaton.actors.runtime.proxy.client import ClientConnection


class EffectDispatcher(Actor):
    def __init__(
        self, clients: dict[int, ClientConnection], others: Callable[[Message], None]
    ) -> None:
        self.clients = clients
        self.batches = Batches()
        self.others = others

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if type(message) is Attach:
            attach = message
            client = self.clients[attach.session]
            client.follow(attach.pool)
            client.attach(client.backends[attach.backend])
        elif type(message) is JoinBatch:
            join = message
            client = self.clients[join.session]
            client.follow(join.pool)
            self.batches.join(client, client.backends[join.backend], now_us, out)
        else:
            self.others(message)
