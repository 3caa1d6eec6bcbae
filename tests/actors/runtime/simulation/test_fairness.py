from collections import Counter

import pytest
from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import GeneratedClients, generated
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.topology.settings import Database, General, Settings, User
from tests.support.simulation.arrivals import Arrival, listed

MS, SECOND = 1000, 1_000_000
near_and_far = pytest.mark.parametrize("delay_us", [0, 5 * MS], ids=["near", "far"])


def users(count, size):
    return tuple(User(username=f"u{n}", password="", pool_size=size) for n in range(count))


def one_database(user_count, **keys):
    return Settings(pools={"db": Database(users=users(user_count, 20), **keys)})


def tenants(count, cap):
    pools = {f"db{n}": Database(max_db_connections=2, users=users(1, 2)) for n in range(count)}
    return Settings(general=General(max_server_connections=cap), pools=pools)


def start(settings, groups, delay_us=0, **options):
    simulator = Simulator(settings, 1, Conditions(coordinator_delay_us=(0, delay_us)), **options)
    simulator.add(generated(groups, 1))
    return simulator


def busy(user_count, clients):
    """One after the other, so that the first has taken everything."""
    return [
        GeneratedClients(("db", f"u{n}"), clients, hold_us=100 * MS, start_us=n * 500 * MS)
        for n in range(user_count)
    ]


def shares(simulator):
    actors = simulator.network.actors
    return [actors[address].open_count() for address in simulator.registry.addresses.values()]


def evictions(simulator):
    return sum(totals.evictions for totals in simulator.pool_totals.values())


def assert_all_served(simulator, pools, within_us):
    simulator.settle()
    assert len(simulator.pool_totals) == pools
    for key, totals in simulator.pool_totals.items():
        assert totals.waits_us and not totals.errors, key
        assert totals.wait_us(100) <= within_us, key


@near_and_far
@pytest.mark.parametrize("minimum", [0, 2, 8], ids=["none", "within_cap", "above_cap"])
def test_three_busy_users_share_ten_backends_and_then_nothing_moves(minimum, delay_us):
    settings = one_database(3, max_db_connections=10, min_guaranteed_pool_size=minimum)
    simulator = start(settings, busy(3, 15), delay_us)
    simulator.run(4 * SECOND)
    assert sorted(shares(simulator)) == [3, 3, 4]
    settled = evictions(simulator)
    simulator.run(10 * SECOND)
    assert evictions(simulator) == settled
    assert_all_served(simulator, 3, 2 * SECOND)


@near_and_far
def test_a_guaranteed_user_gets_the_next_backend_of_a_saturating_one(delay_us):
    settings = one_database(2, max_db_connections=10, min_guaranteed_pool_size=2)
    quiet = GeneratedClients(("db", "u1"), 1, hold_us=MS, think_us=100 * MS, start_us=SECOND)
    simulator = start(settings, [*busy(1, 30), quiet], delay_us)
    simulator.run(4 * SECOND)
    assert_all_served(simulator, 2, SECOND)
    assert simulator.pool_totals["db", "u1"].wait_us(100) < 150 * MS


@near_and_far
def test_more_busy_pools_than_permits_take_turns(delay_us):
    # When the load ends, the last waiters need idle backends that are old enough to evict.
    settings = one_database(6, max_db_connections=3, min_connection_lifetime=500)
    simulator = start(settings, busy(6, 2), delay_us)
    simulator.run(15 * SECOND)
    assert_all_served(simulator, 6, 2 * SECOND)
    assert evictions(simulator) <= 3 * 15 * 4  # A turn lasts 250 ms at least.


def test_a_reload_that_lowers_the_floors_lets_a_newcomer_in():
    before = one_database(1, max_db_connections=4, min_guaranteed_pool_size=4)
    after = one_database(2, max_db_connections=4, min_guaranteed_pool_size=2)
    first, newcomer = busy(2, 4)
    simulator = start(before, [first, newcomer._replace(start_us=2 * SECOND)])
    simulator.run(SECOND)
    simulator.reload(after)
    simulator.run(4 * SECOND)
    assert shares(simulator) == [2, 2]


def test_busy_pools_drain_to_a_cap_that_has_shrunk():
    settings = one_database(2, max_db_connections=10, min_guaranteed_pool_size=5)
    simulator = start(settings, busy(2, 5))
    simulator.run(2 * SECOND)
    simulator.reload(Settings(pools={"db": replace(settings.pools["db"], max_db_connections=4)}))
    simulator.run(4 * SECOND)
    assert shares(simulator) == [2, 2]


@pytest.mark.parametrize("cap", [400, 100])
def test_two_hundred_databases_share_one_server(cap):
    groups = [GeneratedClients((f"db{n}", "u0"), 3, 20 * MS, 2 * SECOND) for n in range(200)]
    simulator = start(tenants(200, cap), groups, checked=False)  # The server's count stays on.
    simulator.run(6 * SECOND)
    assert_all_served(simulator, 200, SECOND)


def messages_per_checkout(pools):
    seen = Counter()
    groups = [GeneratedClients((f"db{n}", "u0"), 4, hold_us=100 * MS) for n in range(pools)]
    simulator = start(tenants(pools, pools), groups, checked=False)
    simulator.run(2 * SECOND)
    simulator.network.observers.append(lambda _, message, __: seen.update([type(message)]))
    simulator.run(4 * SECOND)
    return seen.total() / seen[m.Checkout]


def test_messages_per_checkout_do_not_grow_with_the_number_of_pools():
    assert messages_per_checkout(100) <= 1.1 * messages_per_checkout(5)


def messages_per_turn(pools):
    seen = Counter()
    groups = [GeneratedClients((f"db{n}", "u0"), 1, hold_us=100 * MS) for n in range(pools)]
    simulator = start(tenants(pools, pools // 2), groups, checked=False)
    simulator.network.observers.append(lambda _, message, __: seen.update([type(message)]))
    simulator.run(4 * SECOND)
    assert_all_served(simulator, pools, 2 * SECOND)
    return seen.total() / seen[m.Evicted]


def test_messages_per_eviction_do_not_grow_with_the_number_of_pools():
    assert messages_per_turn(100) <= 1.5 * messages_per_turn(10)


def test_listed_arrivals_wait_exactly_as_long_as_the_backend_is_held():
    settings = Settings(pools={"db": Database(users=users(1, 1))})
    simulator = Simulator(settings, 1, Conditions(connect_us=(5 * MS, 5 * MS)))
    arrivals = [(0, 7, 50 * MS), (10 * MS, 8, 20 * MS), (SECOND, 7, MS)]
    simulator.add(listed(Arrival(at, who, ("db", "u0"), hold) for at, who, hold in arrivals))
    simulator.run_out(2 * SECOND)
    assert simulator.pool_totals["db", "u0"].waits_us == [5 * MS, 45 * MS, 0]
