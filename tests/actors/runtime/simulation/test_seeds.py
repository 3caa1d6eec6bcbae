"""PGBATON_SEEDS=5000 runs more seeds, and PGBATON_SEEDS=17:18 only seed 17."""

import os

import pytest

from pgbaton.actors import messages as m
from tests.support.simulation.chaos import run_seed

FIRST, _, END = os.environ.get("PGBATON_SEEDS", "240").rpartition(":")
SEEDS = range(int(FIRST or 0), int(END))
BATCHES = [SEEDS[start : start + 40] for start in range(0, len(SEEDS), 40)]


@pytest.mark.parametrize("seeds", BATCHES, ids=lambda seeds: f"{seeds.start}:{seeds.stop}")
def test_invariants_hold_under_faults_and_everything_comes_home(seeds):
    served = sum(len(t.waits_us) for seed in seeds for t in run_seed(seed).pool_totals.values())
    assert served or len(seeds) < 10


def trace_of(seed):
    trace = []
    run_seed(seed, lambda *delivery: trace.append(delivery))
    return trace


def test_a_seed_decides_the_whole_run():
    assert trace_of(3) == trace_of(3) != trace_of(4)


def test_the_faults_reach_the_rare_paths():
    unseen = {
        *(m.Evicted, m.EvictDeclined, m.Yield, m.Exhausted, m.ReserveGranted, m.ReserveDenied),
        *(m.PromoteAnswer, m.PermitRefused, m.RetirePool, m.BackendBroke, m.BackendProbed),
        *(m.OpenFailed, m.CloseExpired, m.Withdraw, m.Reclaim, m.CancelQuery, m.SetPaused),
    }
    for seed in range(100):
        unseen -= {type(message) for _, message, _ in trace_of(seed)}
        if not unseen:
            break
    assert not unseen
