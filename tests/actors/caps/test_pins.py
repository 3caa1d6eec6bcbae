"""How many pins fit under a cap."""

from itertools import count

import pytest

from pgbaton.actors.caps.clients import ClientCounts
from pgbaton.actors.caps.pins import CapPins, pins_key
from pgbaton.actors.topology.planner import Planner, WorkerId
from pgbaton.actors.topology.routing import template_for
from pgbaton.actors.topology.settings import Database, General, Settings, User
from tests.actors.harness import settings


class Pinning:
    def __init__(self, config, worker_id=None):
        self.pins, self.counts, self.sessions = (
            CapPins(Planner(config, worker_id)),
            ClientCounts(),
            count(),
        )

    def fill(self, key, by_default=False):
        """Pins until refused, and returns how many."""
        limits, made = self.pins.planner.topology.pools[key], 0
        while not self.pins.objection(self.counts, limits, by_default):
            self.pins.add(self.counts, next(self.sessions), limits)
            self.counts.add(pins_key(key), 1)
            made += 1
        return made


@pytest.mark.parametrize("worker_id", [None, WorkerId("worker-0", 0, 2)])
@pytest.mark.parametrize("cap", ["max_user_connections", "max_server_connections"])
def test_pins_spare_a_guarantee_in_another_database(cap, worker_id):
    users = (User(username="a", password="", pool_size=20),)
    pools = {"x": Database(users=users), "y": Database(users=users, min_guaranteed_pool_size=3)}
    pinning = Pinning(Settings(general=General(**{cap: 6}), pools=pools), worker_id)
    assert (pinning.fill(("x", "a")), pinning.fill(("y", "a"))) == (3, 3)


def test_a_user_may_always_pin_its_own_guarantee():
    users = dict.fromkeys("abc", 20)
    pinning = Pinning(settings(users, max_db_connections=8, min_guaranteed_pool_size=2))
    assert [pinning.fill(("db", user), by_default=True) for user in users] == [4, 2, 2]


def test_what_a_user_has_pinned_counts_toward_its_guarantee():
    pinning = Pinning(settings({"a": 20, "b": 2}, max_db_connections=8, min_guaranteed_pool_size=2))
    limits = pinning.pins.planner.topology.pools["db", "b"]
    pinning.pins.add(pinning.counts, "earlier", limits)
    pinning.counts.add(pins_key(("db", "b")), 1)
    assert pinning.fill(("db", "a")) == 6


@pytest.mark.parametrize(("by_default", "pins"), [(True, 6), (False, 8)])
def test_by_default_a_quarter_of_a_cap_stays_unpinned(by_default, pins):
    pinning = Pinning(settings({"a": 20, "b": 20}, max_db_connections=8))
    assert [pinning.fill(("db", user), by_default) for user in "ab"] == [pins, 0]


def test_pins_leave_a_guarantee_for_a_user_who_has_yet_to_log_in():
    entry = Database(default_pool_size=20, max_db_connections=12, min_guaranteed_pool_size=4)
    config = Settings(pools={"db": entry})
    pinning = Pinning(config)
    pinning.pins.planner.add("db", template_for(config, ("db", "a")))
    assert pinning.fill(("db", "a")) == 8
