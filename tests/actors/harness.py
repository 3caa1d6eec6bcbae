"""Runs the production actors from a script, on virtual time, and plays their host."""

import heapq
from collections import deque
from itertools import count

from pgbaton.actors import messages as m
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.janitor import Janitor
from pgbaton.actors.limits import JANITOR, RetainLimits, arbiter_of
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.session.actor import Session
from pgbaton.actors.topology.planner import plan
from pgbaton.actors.topology.settings import Database, General, Settings, User

MS = 1000
SECOND = 1000 * MS
CAP = "cap/database/db"


def settings(users, **keys):
    """One database. `users` maps each name to its pool size, or to its keys."""
    own = {key: keys.pop(key) for key in list(keys) if key not in General.__struct_fields__}
    keyed = {
        n: each if isinstance(each, dict) else {"pool_size": each} for n, each in users.items()
    }
    members = tuple(User(username=name, password="", **each) for name, each in keyed.items())
    return Settings(general=General(**keys), pools={"db": Database(users=members, **own)})


class Harness:
    """A pool's address is its user's name. Effects succeed at once unless they are `held`."""

    def __init__(self, users, seed=1, **keys):
        self.now_us = 0
        self.actors = {JANITOR: Janitor()}
        self.timers = []
        self.numbers = count(1)
        self.log = []
        self.held = ()  # Kinds of message that wait in `pending` for the script.
        self.pending = []
        self.seed = seed
        self.configure(users, **keys)

    def configure(self, users, **keys):
        config = settings(users, **keys)
        topology, general = plan(config), config.general
        news = []
        for cap, limits in topology.caps.items():
            self.actors.setdefault(cap, Coordinator(cap, limits))
            self.actors.setdefault(arbiter_of(cap), Arbiter(arbiter_of(cap), cap))
            news.append(m.ConfigureCap(cap, limits))
        for (_, user), limits in topology.pools.items():
            self.actors.setdefault(user, Pool(user, limits, self.seed))
            news.append(m.ConfigurePool(user, limits))
        retain = RetainLimits(
            period_us=general.retain_connections_time * MS,
            max_closes=general.retain_connections_max,
            pools=tuple(users),
        )
        self.tell(*news, m.ConfigureJanitor(JANITOR, retain))

    def __getitem__(self, address):
        return self.actors[address]

    def tell(self, *messages):
        self._drain(deque(messages))

    def _drain(self, mailbox):
        while mailbox:
            message = mailbox.popleft()
            self.log.append(message)
            if isinstance(message, self.held):
                self.pending.append(message)
            else:
                mailbox.extend(self._deliver(message))

    def _deliver(self, message):
        out = []
        if message.to != m.RUNTIME:
            self.actors[message.to].handle(message, self.now_us, out)
        elif isinstance(message, m.SetTimer):
            heapq.heappush(self.timers, (message.at_us, next(self.numbers), message.actor))
        elif isinstance(message, m.OpenBackend):
            out.append(m.BackendOpened(message.pool, message.backend))
        elif isinstance(message, m.ProbeBackend):
            out.append(m.BackendProbed(message.pool, message.backend))
        elif isinstance(message, m.CloseBackend):
            out.append(m.BackendClosed(message.pool, message.backend))
        return out

    def resume(self):
        """Lets the oldest held message through."""
        self.tell(*self._deliver(self.pending.pop(0)))

    def resume_all(self):
        self.held = ()
        while self.pending:
            self.resume()

    def wait(self, duration_us):
        self.wait_until(self.now_us + duration_us)

    def wait_until(self, end_us):
        while self.timers and self.timers[0][0] <= end_us:
            self.fire()
        self.now_us = end_us

    def fire(self):
        at_us, _, actor = heapq.heappop(self.timers)
        self.now_us = max(at_us, self.now_us)
        self.tell(m.Tick(actor))

    def session(self, user):
        session = Session(next(self.numbers), user)
        self.actors[session.address] = session
        return session

    def ask(self, user="a"):
        session = self.session(user)
        self.tell(m.BackendWanted(session.address))
        return session

    def crowd(self, size, user="a"):
        return [self.ask(user) for _ in range(size)]

    def hold(self, size, user="a"):
        """Sessions that each have a backend."""
        sessions = self.crowd(size, user)
        while any(session.waiting for session in sessions):
            self.fire()
        assert all(session.backend for session in sessions)
        return sessions

    def finish(self, *sessions, reusable=True):
        for session in sessions:
            self.tell(m.LeaseEnded(session.address, reusable))

    def warm(self, size, user="a", busy_us=0):
        """Leaves `size` backends idle."""
        sessions = self.hold(size, user)
        self.wait(busy_us)
        self.finish(*sessions)

    def seen(self, kind):
        return [message for message in self.log if isinstance(message, kind)]

    def closed(self):
        return [(close.pool, close.backend) for close in self.seen(m.CloseBackend)]

    def refusal(self, session):
        causes = [r.cause for r in self.seen(m.RefuseRequest) if r.session == session.address]
        return causes[-1] if causes else None
