"""Production pools, embassies, registrar and coordinators, in many simulated processes."""

import pytest

from pgbaton.actors.caps.remote import cap_client, cap_server
from pgbaton.actors.caps.remote.envelopes import Hello, Post
from pgbaton.actors.invariants import Violation
from pgbaton.actors.runtime.simulation.cluster import LEASE_US, MARGIN_US, Fleet
from pgbaton.actors.runtime.simulation.cluster_chaos import run_fleet_seed
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import Arrival, Crowd, generated, listed
from pgbaton.actors.topology.settings import Database, General, Settings, User

KEY = ("db", "ann")
POOL = "cap/pool/ann@db"
SECOND = 1_000_000
LETTER_US = 1_000


def settings(size, general=None, minimum=0, **database):
    users = tuple(
        User(username=name, password="", pool_size=size, min_pool_size=minimum * (name == "ann"))
        for name in ("ann", "bob")
    )
    return Settings(
        general=General(**general or {}), pools={"db": Database(users=users, **database)}
    )


def started(config, **shape):
    fleet = Fleet(config, 1, Conditions(coordinator_delay_us=(500, LETTER_US)), **shape)
    fleet.run(SECOND)
    return fleet


def load(fleet, clients, hold_us, think_us=0, key=KEY):
    for seed, (holder, count) in enumerate(zip(fleet.holders, clients, strict=True)):
        fleet.add(holder, generated([Crowd(key, count, hold_us, think_us)], seed))


def ask(fleet, holder, hold_us=1, clients=1):
    fleet.add(holder, listed(Arrival(0, number, KEY, hold_us) for number in range(clients)))


def measure(fleet, for_us):
    for worker in fleet.workers.values():
        worker.tallies.clear()
    fleet.run(for_us)
    return [worker.tallies[KEY] for worker in fleet.workers.values()]


def backends(fleet):
    return [len(worker.servers.connections) for worker in fleet.workers.values()]


@pytest.mark.parametrize("seed", range(8))
def test_caps_hold_through_faults_and_everything_comes_home(seed):
    run_fleet_seed(seed)


def test_a_hundred_nodes_share_one_budget_through_a_partition_and_a_new_leader():
    config = settings(20, {"query_wait_timeout": 30_000}, max_db_connections=20)
    fleet = started(config, nodes=100, workers=1, share=1, checked=False)
    for holder in fleet.holders:
        ask(fleet, holder, 100_000, clients=2)
    fleet.run(300_000)
    fleet.cut_off = {node for node, count in enumerate(backends(fleet)) if count and node < 50}
    fleet.crash_hub(1, next_leader=99)
    fleet.run(LEASE_US + MARGIN_US + SECOND)
    assert len(fleet.hub.registrar.absent) == len(fleet.cut_off) > 0
    fleet.heal()
    fleet.settle()
    assert sum(len(each.tallies[KEY].waits_us) for each in fleet.workers.values()) == 200


@pytest.mark.parametrize("config", [settings(2), settings(10, max_db_connections=2)])
def test_two_backends_rotate_among_four_busy_workers_within_the_bound(config):
    fleet = started(config, workers=4, checked=False)
    load(fleet, [3] * 4, 4_000)
    fleet.run(200_000)
    in_one_process_us = 12 * 4_000 // 2
    for tally in measure(fleet, 500_000):
        assert len(tally.waits_us) > 30
        assert tally.wait_us(100) <= in_one_process_us + 10_000 + 4 * 4 * LETTER_US
        assert not (tally.connects or tally.errors)


@pytest.mark.parametrize("clients", [(60, 6), (6, 60)])
def test_backends_gather_where_clients_wait_longest_and_then_stay(clients):
    fleet = started(settings(8), workers=2, checked=False)
    load(fleet, clients, 20_000)
    fleet.run(2 * SECOND)
    moves = fleet.moves
    fleet.run(SECOND)
    assert backends(fleet)[clients.index(60)] >= 6
    assert fleet.moves == moves


def test_in_steady_state_a_checkout_sends_nothing():
    fleet = started(settings(20), workers=2, checked=False)
    load(fleet, [4, 4], 10_000, 10_000)
    fleet.run(2 * SECOND)
    posts = fleet.posts
    assert all(len(tally.waits_us) > 100 for tally in measure(fleet, SECOND))
    assert fleet.posts == posts


def test_a_donor_in_a_long_transaction_holds_nobody_up():
    fleet = started(settings(2), workers=3)
    ask(fleet, "n0w0", 10 * SECOND)
    fleet.run(50_000)
    load(fleet, [0, 3, 0], 5_000)
    fleet.run(50_000)
    ask(fleet, "n0w2")
    assert measure(fleet, 100_000)[2].waits_us


@pytest.mark.parametrize(("hold_us", "errors"), [(1, {}), (SECOND, {"wait_timeout": 1})])
def test_without_a_wait_a_client_gets_an_idle_backend_of_another_worker_or_an_error(
    hold_us, errors
):
    fleet = started(settings(1, {"query_wait_timeout": 0}), workers=2)
    ask(fleet, "n0w0", hold_us)
    fleet.run(50_000)
    ask(fleet, "n0w1")
    tally = measure(fleet, 20_000)[1]
    assert (tally.errors, len(tally.waits_us)) == (errors, 1 - len(errors))


def test_waiting_for_pool_size_or_the_gate_is_not_exhaustion():
    config = settings(3, {"scaling_max_parallel_creates": 1}, reserve_pool_timeout=0)
    fleet = started(config, workers=4)
    for holder in fleet.holders:
        ask(fleet, holder, 100_000)
    assert [len(tally.waits_us) for tally in measure(fleet, SECOND)] == [1] * 4


def test_the_minimum_is_opened_through_a_narrow_gate_and_guarded_for_all_workers_together():
    general = {"scaling_max_parallel_creates": 1}
    config = settings(6, general, minimum=3, max_db_connections=5, min_connection_lifetime=0)
    fleet = started(config, workers=4)
    fleet.run(SECOND)
    assert fleet.count_connections()[POOL] == 3
    load(fleet, [2] * 4, 50_000, key=("db", "bob"))
    fleet.run(SECOND)
    counts = fleet.count_connections()
    assert (counts[POOL], counts["cap/pool/bob@db"]) == (3, 2)


def cut_off_with_every_backend(new_leader):
    general = {"scaling_warm_pool_ratio": 100, "server_lifetime": 6_000}
    fleet = started(settings(4, general), nodes=3, workers=1, share=1)
    load(fleet, [0, 6, 0], 100_000)
    fleet.run(300_000)
    assert backends(fleet) == [0, 4, 0]
    fleet.cut_off = {1}
    if new_leader:
        fleet.crash_hub(1, next_leader=2)
    load(fleet, [6, 0, 0], 100_000)
    fleet.run(LEASE_US + MARGIN_US + 2 * SECOND)
    return fleet


@pytest.mark.parametrize("new_leader", [False, True])
def test_a_node_that_is_cut_off_serves_on_its_static_share_and_others_get_the_rest(new_leader):
    fleet = cut_off_with_every_backend(new_leader)
    assert backends(fleet) == [3, 1, 0]
    fleet.run(3 * SECOND)  # Past server_lifetime.
    assert measure(fleet, SECOND)[1].waits_us
    fleet.heal()
    fleet.settle()


def test_the_server_notices_a_node_that_does_not_give_up_its_backends(monkeypatch):
    monkeypatch.setattr(cap_client, "surrender", lambda pools, share: [])
    with pytest.raises(Violation, match="never sees more"):
        cut_off_with_every_backend(False)


def crash_in_the_middle_of_a_move(victim):
    fleet = started(settings(1), workers=3)
    ask(fleet, "n0w0")
    fleet.run(50_000)
    ask(fleet, "n0w1")
    fleet.world.run(2 * SECOND, lambda: fleet.moves)
    if victim == "hub":
        fleet.crash_hub(1, next_leader=0)
    else:
        fleet.crash_worker(victim, SECOND)
    ask(fleet, "n0w2")
    assert measure(fleet, 3 * SECOND)[2].waits_us
    fleet.settle()


@pytest.mark.parametrize("victim", ["hub", "n0w0"])
def test_the_permit_of_a_backend_between_workers_rests_until_it_is_closed(victim, monkeypatch):
    crash_in_the_middle_of_a_move(victim)
    monkeypatch.setattr(cap_server, "LIMBO_US", 0)
    with pytest.raises(Violation, match="never sees more"):
        crash_in_the_middle_of_a_move(victim)


def test_an_account_given_to_an_earlier_registrar_is_not_believed():
    successor = cap_server.Registrar({}, 2, ["w"])
    successor.receive(Hello("w", 5, [], [], epoch=1), 0)
    assert successor.awaited == {"w"}


def test_a_grant_that_arrives_after_the_lease_is_not_used():
    fleet = started(settings(1), nodes=2, workers=1)
    held_back = []
    carry, fleet.carry = (
        fleet.carry,
        lambda letter, to_hub: (
            held_back.append(letter)
            if letter.holder == "n1w0" and not to_hub
            else carry(letter, to_hub=to_hub)
        ),
    )
    ask(fleet, "n1w0")
    fleet.run(LEASE_US)
    grant = next(letter for letter in held_back if isinstance(letter, Post))
    assert fleet.workers["n1w0"].embassy.receive(grant, fleet.world.now_us) == []


def test_saturated_workers_with_equal_queues_stop_talking():
    fleet = started(settings(8), workers=2, checked=False)
    load(fleet, [40, 40], 4_000)
    fleet.run(2 * SECOND)
    posts = fleet.posts
    fleet.run(SECOND)
    assert fleet.posts == posts
    assert min(backends(fleet)) >= 3
