"""Run one conversation directly and through the pooler, and compare every reply."""

from contextlib import ExitStack
from functools import partial

from tests.support.client import WireClient, md5_hash
from tests.support.console import Operator
from tests.support.frontend import (
    FLUSH,
    SYNC,
    close_statement,
    messages_of,
    parse,
    parse_and_run,
    query,
)
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.replies import Replies

# MD5 keeps the thousands of logins cheap.
QUICK_LOGIN = {"password": md5_hash(USER, PASSWORD)}
EMPTY_NUMBERS = "DROP TABLE IF EXISTS numbers; CREATE TABLE numbers (n int)"


def comparable(client):
    """A client's replies. The order of parameter reports depends on a backend's history."""
    # PostgreSQL 13 also reports values that do not last, and ones that have not changed.
    is_noisy = client.parameters["server_version"].startswith("13")
    known = dict(reply.body.split(b"\0")[:2] for reply in client.greeting.of_kind("S"))
    replies, reports = [], []
    for reply in client.transcript:
        if reply.kind == "S":
            reports.append(tuple(reply.body.split(b"\0")[:2]))
            continue
        if not is_noisy:
            replies += sorted(reports)
            reports = []
        elif reply.kind == "Z":
            replies += sorted(dict(reports).items() - known.items())
            known, reports = known | dict(reports), []
        replies.append(reply.comparable())
    return replies + reports


class Endpoint:
    """Opens logged-in wire clients to one database, and closes them on exit."""

    client_class = WireClient

    def __init__(self, server, database, tls=None):
        self.server, self.database, self.tls = server, database, tls
        self._cleanup = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._cleanup.close()

    def connect(self, **parameters):
        client = self.client_class(self.server.host, self.server.port, self.tls)
        self._cleanup.enter_context(client)
        greeting = client.log_in(self.database, USER, PASSWORD, **parameters)
        assert not greeting.sqlstates, greeting
        return client


class Environment(Endpoint):
    """Where a conversation runs. In this one, every client has a backend to itself."""

    def __init__(self, server, database, tls=None):
        super().__init__(server, database, tls)
        self.clients = []

    def client(self, **parameters):
        """A client whose replies are compared."""
        self.clients.append(self.connect(**parameters))
        return self.clients[-1]

    def prepare(self):
        """Put the backends in a known state."""

    def disturb(self):
        """Do the worst that may happen while no client is in a transaction."""

    def play(self, conversation):
        self.prepare()
        conversation(self)
        remaining = [client for client in self.clients if not client.closed]
        for client in sorted(remaining, key=lambda client: not client.needs_its_backend):
            client.settle()
        for client in remaining:
            assert client.query("SELECT 'no spare replies'").kinds == "TDCZ"
        return [comparable(client) for client in self.clients]


class CommittingClient(WireClient):
    """Avoids a fault of PostgreSQL 18, which a client of the pooler does not meet.

    After Execute and Query it answers Sync with "idle", does not commit, and fails the next
    statement. An empty Parse ahead of that Sync, whose replies are not recorded, makes it commit.
    """

    _has_executed = _has_queried_since = False

    def exchange(self, *messages, cuts=()):
        replies, pending = Replies(), []
        for message in messages_of(b"".join(messages)):
            kind = message[:1]
            if kind == b"S" and self._has_queried_since:
                replies += super().exchange(*pending, FLUSH)
                recorded, pending = len(self.transcript), []
                super().exchange(parse("commit", ""), close_statement("commit"), FLUSH)
                self.transcript[recorded:] = Replies(self.transcript[recorded:]).of_kind("S")
            if kind in b"SPBDEQ":
                self._has_queried_since = kind == b"Q" and self._has_executed
                self._has_executed = kind == b"E" or (self._has_executed and kind != b"S")
            pending.append(message)
        replies += super().exchange(*pending)
        return replies


class Direct(Environment):
    """PostgreSQL itself, whose replies are the expected ones."""

    client_class = CommittingClient


class SharedBackend(Environment):
    """A pool of one: a disturbance is another client using the backend."""

    def prepare(self):
        self._other = self.connect(application_name="stranger")
        self._other.must("DEALLOCATE ALL")

    def disturb(self):
        replies = self._other.exchange(parse_and_run("", "SELECT 'stranger'"), SYNC)
        assert replies.value == "stranger"


class TwoBackends(Environment):
    """A pool of two, both free for the conversation."""

    def prepare(self):
        self._holder, self._spare = self.connect(), self.connect()
        for client in (self._holder, self._spare):
            client.must("BEGIN; DEALLOCATE ALL")
        for client in (self._holder, self._spare):
            client.must("COMMIT")


class MovingBackend(TwoBackends):
    """A pool of two with one always held: a disturbance swaps which, so clients must move."""

    def prepare(self):
        super().prepare()
        self._holder.hold_backend()

    def disturb(self):
        self._spare.hold_backend()
        self._holder.must("COMMIT")
        self._holder, self._spare = self._spare, self._holder


class BatchedBetweenOthers(Environment):
    """Batching is on, and each request that finds the pool at rest queues between two others."""

    def prepare(self):
        self._operator = self._cleanup.enter_context(Operator(self.server))
        self._neighbours = {name: self.connect() for name in ("ahead", "behind")}
        self._sent = False

    def client(self, **parameters):
        client = super().client(**parameters)
        client.send = partial(self._send_between, client.send)
        return client

    def _send_between(self, send, *messages, cuts=()):
        (state,) = self._operator.show("POOLS", database=self.database)
        if cuts or state["sv_active"] != "0" or sum(map(len, messages)) > 16_000:
            return send(*messages, cuts=cuts)
        self._read_neighbours()
        self._operator.must(f"PAUSE {self.database}")
        self._neighbours["ahead"].send(query("SELECT 'ahead'"))
        send(*messages)
        self._neighbours["behind"].send(query("SELECT 'behind'"))
        self._operator.must(f"RESUME {self.database}")
        self._sent = True

    def _read_neighbours(self):
        for name, neighbour in self._neighbours.items() if self._sent else ():
            assert neighbour.replies().value == name
        self._sent = False

    def play(self, conversation):
        transcripts = super().play(conversation)
        for client in self.clients:
            client.close()  # One may be pinned to the only backend.
        self._read_neighbours()
        return transcripts


# Database name: the environment, and the arguments of its pool.
ENVIRONMENTS = {
    "shared": (SharedBackend, {"size": 1}),
    "moving": (MovingBackend, {"size": 2}),
    "cache_of_one": (SharedBackend, {"size": 1, "server_prepared_statements_cache_size": 1}),
    "session": (Environment, {"size": 4, "mode": "session"}),
    "contended": (TwoBackends, {"size": 2, "server_prepared_statements_cache_size": 2}),
    "batched": (BatchedBetweenOthers, {"size": 2, "statement_batching": "all"}),
}
TRANSACTION_ENVIRONMENTS = ("shared", "moving", "cache_of_one", "batched")


def environment_pools(postgres):
    return {
        name: pool(postgres, user=QUICK_LOGIN, **keys) for name, (_, keys) in ENVIRONMENTS.items()
    }


class Differential:
    def __init__(self, postgres, pooler, observer, tls=None):
        self._postgres, self._pooler, self._observer, self._tls = postgres, pooler, observer, tls

    def compare(
        self,
        conversation,
        setup=None,
        environments=(*TRANSACTION_ENVIRONMENTS, "session"),
        committed=None,
    ):
        """Play `conversation(env)` on PostgreSQL, then in each environment, after the SQL `setup`.

        The query `committed` must then give another client the same rows each time.
        """
        expected = self._play(Direct(self._postgres, "postgres"), conversation, setup)
        rows = committed and self._observer.must(committed).rows
        for name in environments:
            try:
                env = ENVIRONMENTS[name][0](self._pooler, name, self._tls)
                pooled = self._play(env, conversation, setup)
                for number, (got, wanted) in enumerate(zip(pooled, expected, strict=True)):
                    assert got == wanted, f"client {number} could tell the pooler from PostgreSQL"
                if committed:
                    assert self._observer.must(committed).rows == rows, "other work was committed"
            except Exception as failure:
                failure.add_note(f"through the pooler, in the environment {name!r}")
                raise

    def _play(self, env, conversation, setup):
        if setup:
            self._observer.must(setup)
        with env:
            return env.play(conversation)


def same_as_postgres(setup=None, **options):
    """Turn `conversation(env)` into a test. Its assertions must hold in every environment."""

    def decorate(conversation):
        def test(differential):
            differential.compare(conversation, setup, **options)

        return test

    return decorate
