"""Pinned sessions beside another user's guarantee. PostgreSQL enforces the cap."""

import pytest

from tests.support.waiting import wait_until


@pytest.mark.parametrize("workers", [1, 2])
def test_listeners_leave_another_user_its_guarantee(tenants, workers):
    limits = {"max_db_connections": 6, "min_guaranteed_pool_size": 2, "max_pinned_backends": 9}
    tenants.start(6, {"db": tenants.pool({"a": 9, "b": 9}, **limits)}, workers=workers)
    listeners = [tenants.client("a") for _ in range(6)]
    for count, listener in enumerate(listeners[:4], 1):
        listener.must("LISTEN jobs")
        wait_until(lambda: tenants.pooler.log.count("pinned to its") == count)  # noqa: B023
    for listener in listeners[4:]:
        error = listener.query("LISTEN jobs").error
        assert (error["S"], error["C"]) == ("ERROR", "53400")
        assert "max_db_connections=6" in error["M"]
    wait_until(lambda: tenants.pooler.log.count("refused to pin its backend") == 2)
    for holder in tenants.hold(2, "b").values():
        holder.must("COMMIT")

    listeners[0].close()
    listeners[1].must("UNLISTEN jobs")
    for listener in listeners[4:]:
        wait_until(lambda: not listener.query("LISTEN jobs").sqlstates)  # noqa: B023
