"""Batches made to order: requests queue while their pool is paused."""

from tests.support.activity import backends
from tests.support.console import Operator
from tests.support.differential import Endpoint
from tests.support.frontend import query
from tests.support.waiting import wait_until

QUICK_RUNS = 8
READ = "SELECT note FROM notes WHERE id = {}"
BUMP = "UPDATE notes SET hits = hits + 1 WHERE id = {} RETURNING id"
SETUP = """
DROP TABLE IF EXISTS notes, locked CASCADE;
CREATE TABLE notes AS SELECT id, 'note ' || id note, 0 hits FROM generate_series(0, 9) id;
CREATE TABLE locked AS SELECT 'free' state;
"""


class BatchPool:
    """A fresh pool of one backend, with its clients."""

    def __init__(self, server, name, cleanup):
        self.name = name
        self.operator = cleanup.enter_context(Operator(server))
        self.connect = cleanup.enter_context(Endpoint(server, self.name)).connect
        self.clients = [self.connect() for _ in range(4)]
        self.pid = self.clients[0].backend_pid()

    def teach(self, *requests):
        for request in requests:
            for _ in range(QUICK_RUNS):
                self.clients[0].exchange(request)

    def queue(self, *requests):
        """The first clients send one each, in order, before any gets the backend."""
        self.operator.must(f"PAUSE {self.name}")
        for position, (client, request) in enumerate(zip(self.clients, requests, strict=False)):
            client.send(request)
            wait_until(lambda queued=position + 1: self.waiting() == queued)
        self.operator.must(f"RESUME {self.name}")

    def together(self, *requests):
        self.queue(*requests)
        return [client.replies() for client in self.clients[: len(requests)]]

    def waiting(self):
        return self.operator.figure("POOLS", "cl_waiting", database=self.name)

    def figures(self, *columns):
        return [self.operator.figure("BATCHING", each, database=self.name) for each in columns]


def read(number):
    return query(READ.format(number))


def bump(number):
    return query(BUMP.format(number))


def hits(observer):
    return dict(observer.must("SELECT id, hits FROM notes WHERE id > 0 AND hits > 0").rows)


def wait_until_blocked(observer, pool):
    wait_until(lambda: backends(observer, f"pid = {pool.pid} AND wait_event_type = 'Lock'"))
