"""One run: set the bank up on loopback, inflict faults, let it settle, and take the figures."""

import os
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.chaos import bank
from tests.chaos.faults import Faults
from tests.chaos.links import Network
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.pooler import PASSWORD, Pooler, pool
from tests.support.waiting import PATIENCE_SECONDS, wait_until

USERS = ("branch_a", "branch_b", "branch_c")
POOL_SIZE = 5
# The flight recorder's 8 MB, and what the allocator keeps of a busy period.
MEMORY_ALLOWANCE_KB = 24 << 10
GENERAL = {"query_wait_timeout": 2_000, "retain_connections_time": 200}
POOL = {
    "max_db_connections": 8,
    "reserve_pool_size": 2,
    "reserve_pool_timeout": 100,
    "min_connection_lifetime": 200,
    "idle_timeout": 500,
}


@dataclass
class Outcome:
    figures: dict = field(default_factory=dict)
    violations: list = field(default_factory=list)

    def at_most(self, name, value, limit):
        self.figures[name] = f"{value} (limit {limit})"
        if value > limit:
            self.violations.append(f"{name}: {self.figures[name]}")

    def __str__(self):
        lines = [f"{name:<44}{value}" for name, value in self.figures.items()]
        return "\n".join(lines + [f"VIOLATION {each}" for each in self.violations])


def run(folder, seconds, clients=24, seed=0, general=None, pool_keys=None):
    """`general` and `pool_keys` add to the pooler's settings, or replace the ones above."""
    outcome = Outcome({"seconds": seconds, "clients": clients, "seed": seed})
    pool_keys = POOL | (pool_keys or {})
    with ExitStack() as cleanup:
        postgres = cleanup.enter_context(ScratchPostgres())
        postgres.sql(bank.SCHEMA + "".join(f"CREATE ROLE {user} LOGIN;" for user in USERS))
        network = cleanup.enter_context(Network(postgres))
        users = [{"username": user, "password": PASSWORD, "pool_size": POOL_SIZE} for user in USERS]
        pools = {bank.DATABASE: pool(network, users=users, **pool_keys)}
        pooler = Pooler(folder, pools, GENERAL | (general or {}))
        cleanup.callback(pooler.stop)
        pooler.wait_until_ready()
        operator = cleanup.enter_context(Operator(pooler))
        _serve_each_user(pooler)
        wait_until(lambda: not any(_held(operator, network).values()), "the first backends to go")
        descriptors, memory = _descriptors(pooler), pooler.memory()

        tellers = [bank.Teller(pooler, USERS[n % len(USERS)], n, seed) for n in range(clients)]
        batching = pool_keys.get("statement_batching", "off") != "off"
        if batching:
            tellers += [bank.Clerk(pooler, USERS[0], clients + n, seed) for n in range(clients)]
        faults = Faults(postgres, network, pooler, operator, tellers, seed)
        _work(tellers, faults, seconds)
        if batching:
            for column in ("batches", "statements"):
                count = operator.figure("BATCHING", column, user=USERS[0])
                faults.counts[f"batching: {column}"] = count
        _count_work(outcome, tellers, faults)
        _serve_each_user(pooler)

        def leftovers():
            extra = _descriptors(pooler) - descriptors
            return _held(operator, network) | {"extra descriptors": extra}

        for name, count in _once_settled(leftovers).items():
            outcome.at_most(f"{name} at rest", count, 0)
        outcome.figures["resident kB before"] = memory >> 10
        outcome.at_most("resident kB gained", (pooler.memory() - memory) >> 10, MEMORY_ALLOWANCE_KB)
        cap = pool_keys["max_db_connections"] + pool_keys["reserve_pool_size"]
        outcome.figures["backends opened"] = network.logins
        outcome.at_most("most backends at once", network.peak_total, cap or POOL_SIZE * len(USERS))
        outcome.at_most("most backends of one user", network.peak_of_one_user, POOL_SIZE)
        for name, count in bank.audit(postgres, tellers).items():
            outcome.at_most(name, count, 0)
        outcome.violations += [problem for teller in tellers for problem in teller.problems[:2]]
    return outcome


def _work(tellers, faults, seconds):
    for teller in tellers:
        teller.start()
    try:
        faults.inflict_for(seconds)
    finally:
        for teller in tellers:
            teller.closing_time.set()
        for teller in tellers:
            teller.join(2 * PATIENCE_SECONDS)
    assert not any(teller.is_alive() for teller in tellers), "a teller never finished"


def _count_work(outcome, tellers, faults):
    counts = Counter({"clients vanished": 0})
    errors = Counter()
    for teller in tellers:
        counts.update(teller.events, **{"commits acknowledged": len(teller.acknowledged)})
        errors.update(teller.errors)
    counts.update(faults.counts)
    outcome.violations += [f"the run had no {name}" for name, count in counts.items() if not count]
    outcome.figures |= counts
    outcome.figures["commits with no answer or an error"] = sum(len(t.in_doubt) for t in tellers)
    outcome.figures["errors by SQLSTATE"] = dict(errors.most_common())


def _serve_each_user(pooler):
    def is_served(user):
        with WireClient(pooler.host, pooler.port) as client:
            if client.log_in(bank.DATABASE, user, PASSWORD).sqlstates:
                return False
            try:
                return not client.query("SELECT 1").sqlstates
            except (EOFError, ConnectionError):
                return False  # The last fault may have hit the backend it was lent.

    wait_until(lambda: all(map(is_served, USERS)), "every user to be served")


def _held(operator, network):
    pools = operator.show("POOLS", database=bank.DATABASE)

    def total(rows, *columns):
        return sum(int(row[column]) for row in rows for column in columns)

    return {
        "permits": total(operator.show("CAPS"), "current", "reserve_used"),
        "clients": total(pools, "cl_idle", "cl_active", "cl_waiting", "cl_cancel_req"),
        "backends": total(pools, "sv_active", "sv_idle", "sv_used", "sv_login"),
        "links": len(network.backend_links()),
    }


def _once_settled(leftovers):
    try:
        return wait_until(lambda: max((counts := leftovers()).values()) <= 0 and counts)
    except AssertionError:
        return leftovers()


def _descriptors(pooler):
    return len(os.listdir(f"/proc/{pooler.pid}/fd"))
