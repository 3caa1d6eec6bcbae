"""Makes a hostile run of many workers and nodes out of one seed."""

from random import Random

from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.invariants import require
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import GeneratedClients, generated
from pgbaton.actors.topology.settings import Settings
from tests.support.simulation.arrivals import Arrival, listed
from tests.support.simulation.chaos import random_settings
from tests.support.simulation.cluster import LEASE_US, MARGIN_US, SimulatedCluster

_HEARTBEAT_MS = 50
_INCIDENTS = 6
_BURST_US = 500_000
_PAST_A_LEASE_US = LEASE_US + 2 * MARGIN_US


def run_cluster_seed(
    seed: int, nodes: int = 0, settings: Settings | None = None
) -> SimulatedCluster:
    """Whatever it raises names the seed. Left out, `nodes` and `settings` come from the seed."""
    random = Random(seed)
    nodes = nodes or random.choice((1, 1, 2, 3))
    cluster = SimulatedCluster(
        settings or random_settings(random, _HEARTBEAT_MS),
        seed,
        _conditions(random),
        nodes=nodes,
        workers=random.randint(2, 4) if nodes == 1 else random.randint(1, 2),
        share=random.choice((0, 1, 2)),
    )
    try:
        for _ in range(_INCIDENTS):
            _add_burst(random, cluster)
            cluster.run(random.randint(0, _BURST_US))
            _incident(random, cluster)
            cluster.run(random.choice((0, _BURST_US, LEASE_US + MARGIN_US)))
        _add_burst(random, cluster)
        cluster.run(_BURST_US)
        cluster.heal()
        _require_service(random, cluster)
        cluster.settle()
    except Exception as error:
        error.add_note(f"fleet seed {seed}, at {cluster.world.now_us} us")
        raise
    return cluster


def _add_burst(random: Random, cluster: SimulatedCluster) -> None:
    """Most workers want the same two pools, so that backends have to move."""
    now_us = cluster.world.now_us
    keys = random.choices(list(cluster.workers[cluster.holders[0]].registry.addresses), k=2)
    for holder in cluster.holders:
        group = GeneratedClients(
            random.choice(keys),
            clients=random.choice((0, 1, 2, 4)),
            hold_us=random.choice((40_000, 150_000)),
            think_us=random.choice((30_000, 200_000)),
            start_us=now_us,
            stop_us=now_us + _BURST_US,
            batch_keys=(1, 1, 0),
        )
        cluster.add(holder, generated([group], random.getrandbits(32)))


def _require_service(random: Random, cluster: SimulatedCluster) -> None:
    """Timeouts would let every waiter finish even if the fleet were stuck."""
    while any(worker.clients.unfinished for worker in cluster.workers.values()):
        require(cluster.world.now_us < 100_000_000, "every waiter finishes", "the fleet")
        cluster.run(500_000)
    worker = cluster.workers[random.choice(cluster.holders)]
    key = random.choice(list(worker.registry.addresses))
    served = len(worker.pool_totals[key].waits_us)
    for _ in range(20):  # A young idle backend of another user may not be evicted yet.
        cluster.add(worker.worker_id.holder, listed([Arrival(0, 1, key, 1)]))
        cluster.run(1_000_000)
        if len(worker.pool_totals[key].waits_us) > served:
            return
    # Another user's minimum, renewed before it is ever old enough to evict, can fill a cap.
    counts, caps = cluster.count_connections(), worker.registry.caps
    shares = worker.registry.pool_limits[key].caps
    is_full = any(counts[each.cap] >= caps[each.cap].size for each in shares[1:-1])
    is_fair = is_full and not counts[shares[0].cap] and worker.pool_totals[key].errors["exhausted"]
    require(is_fair, "an idle fleet serves a client", worker.worker_id.holder, key)


def _incident(random: Random, cluster: SimulatedCluster) -> None:
    holder = random.choice(cluster.holders)
    worker, world = cluster.workers[holder], cluster.world
    lasts_us = random.choice((1, 300_000, _PAST_A_LEASE_US))
    match random.randrange(7):
        case 0:
            cluster.crash_worker(holder, lasts_us)
        case 1:
            cluster.crash_hub(lasts_us, random.randrange(cluster.nodes))
        case 2 | 3:
            nodes = set(random.sample(range(cluster.nodes), 1 + cluster.nodes // 10))
            cluster.cut_off |= nodes
            world.at(world.now_us + 2 * lasts_us, lambda: cluster.cut_off.difference_update(nodes))
        case 4 if worker.servers.connections:
            key = random.choice(list(worker.servers.connections))
            worker.process.step(lambda: worker.servers.kill(key))
        case 5:
            pool = random.choice(worker.pools()).address
            worker.process.step(lambda: worker.process.send(m.Reconnect(pool)))


def _conditions(random: Random) -> Conditions:
    calm = Conditions(
        coordinator_delay_us=(200, random.choice((1_000, 20_000))),
        connect_us=(1_000, random.choice((10_000, 80_000))),
        close_us=(100, random.choice((2_000, 100_000))),
        round_trip_us=(100, random.choice((300, 20_000))),
        long_delay_us=(0, random.choice((50_000, _PAST_A_LEASE_US))),
    )
    faults = ("envelope_loss", "envelope_repeat", "envelope_delay")
    mishaps = ("move_failure", "connect_failure", "vanish", "cancel", "unfit_checkin")
    chances = {name: random.choice((0, 0.003, 0.03)) for name in faults}
    return replace(calm, **chances, **{name: random.choice((0, 0.1)) for name in mishaps})
