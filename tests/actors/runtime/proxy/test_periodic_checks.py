from pgbaton.actors.runtime.proxy.periodic_checks import queued_between
from tests.actors.harness import SECOND, Harness


def test_consecutive_sweeps_find_each_waiter_once():
    harness = Harness({"a": 1})
    harness.hold(1)
    waiters = []
    for _ in range(3):
        harness.wait(SECOND)
        waiters.append(harness.ask().address)
    assert queued_between(harness["a"], 0, SECOND - 1) == []
    assert queued_between(harness["a"], SECOND - 1, 2 * SECOND) == waiters[:2]
    assert queued_between(harness["a"], 2 * SECOND, 9 * SECOND) == waiters[2:]
