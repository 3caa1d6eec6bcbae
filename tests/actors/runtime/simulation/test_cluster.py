"""Production pools, cap clients, cap server and coordinators, in many simulated processes."""

import pytest

from pgbaton.actors.caps.remote import cap_client, cap_server
from pgbaton.actors.caps.remote.envelopes import Hello, Sequenced
from pgbaton.actors.invariants import Violation
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import GeneratedClients, generated
from pgbaton.actors.topology.settings import Database, General, Settings, User
from tests.support.simulation.arrivals import Arrival, listed
from tests.support.simulation.cluster import LEASE_US, MARGIN_US, SimulatedCluster
from tests.support.simulation.cluster_chaos import run_cluster_seed

KEY = ("db", "ann")
POOL = "cap/pool/ann@db"
SECOND = 1_000_000
ENVELOPE_US = 1_000


def settings(size, general=None, minimum=0, **database):
    users = tuple(
        User(username=name, password="", pool_size=size, min_pool_size=minimum * (name == "ann"))
        for name in ("ann", "bob")
    )
    return Settings(
        general=General(**general or {}), pools={"db": Database(users=users, **database)}
    )


def started(config, **shape):
    cluster = SimulatedCluster(
        config, 1, Conditions(coordinator_delay_us=(500, ENVELOPE_US)), **shape
    )
    cluster.run(SECOND)
    return cluster


def load(cluster, clients, hold_us, think_us=0, key=KEY):
    for seed, (holder, count) in enumerate(zip(cluster.holders, clients, strict=True)):
        cluster.add(holder, generated([GeneratedClients(key, count, hold_us, think_us)], seed))


def ask(cluster, holder, hold_us=1, clients=1):
    cluster.add(holder, listed(Arrival(0, number, KEY, hold_us) for number in range(clients)))


def measure(cluster, for_us):
    for worker in cluster.workers.values():
        worker.pool_totals.clear()
    cluster.run(for_us)
    return [worker.pool_totals[KEY] for worker in cluster.workers.values()]


def backends(cluster):
    return [len(worker.servers.connections) for worker in cluster.workers.values()]


@pytest.mark.parametrize("seed", range(8))
def test_caps_hold_through_faults_and_everything_comes_home(seed):
    run_cluster_seed(seed)


def test_a_hundred_nodes_share_one_budget_through_a_partition_and_a_new_leader():
    config = settings(20, {"query_wait_timeout": 30_000}, max_db_connections=20)
    cluster = started(config, nodes=100, workers=1, share=1, checked=False)
    for holder in cluster.holders:
        ask(cluster, holder, 100_000, clients=2)
    cluster.run(300_000)
    cluster.cut_off = {node for node, count in enumerate(backends(cluster)) if count and node < 50}
    cluster.crash_hub(1, next_leader=99)
    cluster.run(LEASE_US + MARGIN_US + SECOND)
    assert len(cluster.hub.cap_server.absent) == len(cluster.cut_off) > 0
    cluster.heal()
    cluster.settle()
    assert sum(len(each.pool_totals[KEY].waits_us) for each in cluster.workers.values()) == 200


@pytest.mark.parametrize("config", [settings(2), settings(10, max_db_connections=2)])
def test_two_backends_rotate_among_four_busy_workers_within_the_bound(config):
    cluster = started(config, workers=4, checked=False)
    load(cluster, [3] * 4, 4_000)
    cluster.run(200_000)
    in_one_process_us = 12 * 4_000 // 2
    for totals in measure(cluster, 500_000):
        assert len(totals.waits_us) > 30
        assert totals.wait_us(100) <= in_one_process_us + 10_000 + 4 * 4 * ENVELOPE_US
        assert not (totals.connects or totals.errors)


@pytest.mark.parametrize("clients", [(60, 6), (6, 60)])
def test_backends_gather_where_clients_wait_longest_and_then_stay(clients):
    cluster = started(settings(8), workers=2, checked=False)
    load(cluster, clients, 20_000)
    cluster.run(2 * SECOND)
    moves = cluster.moves
    cluster.run(SECOND)
    assert backends(cluster)[clients.index(60)] >= 6
    assert cluster.moves == moves


def test_in_steady_state_a_checkout_sends_nothing():
    cluster = started(settings(20), workers=2, checked=False)
    load(cluster, [4, 4], 10_000, 10_000)
    cluster.run(2 * SECOND)
    posts = cluster.posts
    assert all(len(totals.waits_us) > 100 for totals in measure(cluster, SECOND))
    assert cluster.posts == posts


def test_a_donor_in_a_long_transaction_holds_nobody_up():
    cluster = started(settings(2), workers=3)
    ask(cluster, "n0w0", 10 * SECOND)
    cluster.run(50_000)
    load(cluster, [0, 3, 0], 5_000)
    cluster.run(50_000)
    ask(cluster, "n0w2")
    assert measure(cluster, 100_000)[2].waits_us


@pytest.mark.parametrize(("hold_us", "errors"), [(1, {}), (SECOND, {"wait_timeout": 1})])
def test_without_a_wait_a_client_gets_an_idle_backend_of_another_worker_or_an_error(
    hold_us, errors
):
    cluster = started(settings(1, {"query_wait_timeout": 0}), workers=2)
    ask(cluster, "n0w0", hold_us)
    cluster.run(50_000)
    ask(cluster, "n0w1")
    totals = measure(cluster, 20_000)[1]
    assert (totals.errors, len(totals.waits_us)) == (errors, 1 - len(errors))


def test_waiting_for_pool_size_or_the_gate_is_not_exhaustion():
    config = settings(3, {"scaling_max_parallel_creates": 1}, reserve_pool_timeout=0)
    cluster = started(config, workers=4)
    for holder in cluster.holders:
        ask(cluster, holder, 100_000)
    assert [len(totals.waits_us) for totals in measure(cluster, SECOND)] == [1] * 4


def test_the_minimum_is_opened_through_a_narrow_gate_and_guarded_for_all_workers_together():
    general = {"scaling_max_parallel_creates": 1}
    config = settings(6, general, minimum=3, max_db_connections=5, min_connection_lifetime=0)
    cluster = started(config, workers=4)
    cluster.run(SECOND)
    assert cluster.count_connections()[POOL] == 3
    load(cluster, [2] * 4, 50_000, key=("db", "bob"))
    cluster.run(SECOND)
    counts = cluster.count_connections()
    assert (counts[POOL], counts["cap/pool/bob@db"]) == (3, 2)


def cut_off_with_every_backend(new_leader):
    general = {"scaling_warm_pool_ratio": 100, "server_lifetime": 6_000}
    cluster = started(settings(4, general), nodes=3, workers=1, share=1)
    load(cluster, [0, 6, 0], 100_000)
    cluster.run(300_000)
    assert backends(cluster) == [0, 4, 0]
    cluster.cut_off = {1}
    if new_leader:
        cluster.crash_hub(1, next_leader=2)
    load(cluster, [6, 0, 0], 100_000)
    cluster.run(LEASE_US + MARGIN_US + 2 * SECOND)
    return cluster


@pytest.mark.parametrize("new_leader", [False, True])
def test_a_node_that_is_cut_off_serves_on_its_static_share_and_others_get_the_rest(new_leader):
    cluster = cut_off_with_every_backend(new_leader)
    assert backends(cluster) == [3, 1, 0]
    cluster.run(3 * SECOND)  # Past server_lifetime.
    assert measure(cluster, SECOND)[1].waits_us
    cluster.heal()
    cluster.settle()


def test_the_server_notices_a_node_that_does_not_give_up_its_backends(monkeypatch):
    monkeypatch.setattr(cap_client, "surrender", lambda pools, share: [])
    with pytest.raises(Violation, match="never sees more"):
        cut_off_with_every_backend(False)


def crash_in_the_middle_of_a_move(victim):
    cluster = started(settings(1), workers=3)
    ask(cluster, "n0w0")
    cluster.run(50_000)
    ask(cluster, "n0w1")
    cluster.world.run(2 * SECOND, lambda: cluster.moves)
    if victim == "hub":
        cluster.crash_hub(1, next_leader=0)
    else:
        cluster.crash_worker(victim, SECOND)
    ask(cluster, "n0w2")
    assert measure(cluster, 3 * SECOND)[2].waits_us
    cluster.settle()


@pytest.mark.parametrize("victim", ["hub", "n0w0"])
def test_the_permit_of_a_backend_between_workers_rests_until_it_is_closed(victim, monkeypatch):
    crash_in_the_middle_of_a_move(victim)
    monkeypatch.setattr(cap_server, "PLACEHOLDER_US", 0)
    with pytest.raises(Violation, match="never sees more"):
        crash_in_the_middle_of_a_move(victim)


def test_an_account_given_to_an_earlier_cap_server_is_not_believed():
    successor = cap_server.CapServer({}, 2, ["w"])
    successor.receive(Hello("w", 5, [], [], epoch=1), 0)
    assert successor.awaited == {"w"}


def test_a_grant_that_arrives_after_the_lease_is_not_used():
    cluster = started(settings(1), nodes=2, workers=1)
    held_back = []
    carry, cluster.carry = (
        cluster.carry,
        lambda envelope, to_hub: (
            held_back.append(envelope)
            if envelope.holder == "n1w0" and not to_hub
            else carry(envelope, to_hub=to_hub)
        ),
    )
    ask(cluster, "n1w0")
    cluster.run(LEASE_US)
    grant = next(envelope for envelope in held_back if isinstance(envelope, Sequenced))
    assert cluster.workers["n1w0"].cap_client.receive(grant, cluster.world.now_us) == []


def test_saturated_workers_with_equal_queues_stop_talking():
    cluster = started(settings(8), workers=2, checked=False)
    load(cluster, [40, 40], 4_000)
    cluster.run(2 * SECOND)
    posts = cluster.posts
    cluster.run(SECOND)
    assert cluster.posts == posts
    assert min(backends(cluster)) >= 3
