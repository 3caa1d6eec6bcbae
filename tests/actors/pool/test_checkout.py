import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import MS, SECOND, Stage


@pytest.mark.parametrize(("round_robin", "backend"), [(False, 2), (True, 1)])
def test_which_idle_backend_is_lent(round_robin, backend):
    stage = Stage({"a": 10}, server_round_robin=round_robin)
    stage.warm(2)
    assert stage.ask().backend == backend


def test_returned_backends_go_to_the_oldest_waiter():
    stage = Stage({"a": 1})
    queue = stage.crowd(5)
    for session in queue:
        assert [each for each in queue if each.backend] == [session]
        assert not stage["a"].idle
        stage.finish(session)


def test_backend_that_could_not_be_cleaned_is_not_handed_on():
    stage = Stage({"a": 1})
    first, second = stage.crowd(2)
    stage.finish(first, reusable=False)
    assert (stage.closed(), second.backend) == ([("a", 1)], 2)


@pytest.mark.parametrize(
    ("timeout", "idle_us", "probes"),
    [(1000, SECOND, 0), (1000, SECOND + 1, 1), (0, 99 * SECOND, 0)],
)
def test_probe_only_after_the_idle_check_timeout(timeout, idle_us, probes):
    stage = Stage({"a": 5}, server_idle_check_timeout=timeout)
    stage.warm(1)
    stage.wait(idle_us)
    assert stage.ask().backend == 1
    assert (len(stage.seen(m.ProbeBackend)), stage["a"].creates) == (probes, 1)


def test_failed_probe_is_invisible_to_the_client():
    stage = Stage({"a": 1})
    stage.warm(1)
    stage.wait(61 * SECOND)
    stage.held = m.ProbeBackend
    session = stage.ask()
    assert session.waiting
    stage.tell(m.BackendBroke("a", 1))
    assert session.backend == 2


@pytest.mark.parametrize("cause", [m.Reconnect("a"), m.BackendBroke("a", 3)])
def test_new_epoch_closes_idle_backends_now_and_lent_ones_on_return(cause):
    stage = Stage({"a": 20})
    lent, *others = stage.hold(3)
    stage.finish(*others)
    stage.tell(cause)
    assert sorted(stage.closed()) == [("a", 2), ("a", 3)]
    stage.finish(lent)
    assert stage.ask().backend == 4


def test_failure_of_an_old_epoch_spares_the_new_one():
    stage = Stage({"a": 20})
    stage.hold(1)
    stage.tell(m.Reconnect("a"))
    stage.warm(1)
    stage.tell(m.BackendBroke("a", 1))
    assert stage.closed() == [("a", 1)]


def test_login_begun_before_a_reconnect_is_not_lent():
    stage = Stage({"a": 1})
    stage.held = m.OpenBackend
    session = stage.ask()
    stage.tell(m.Reconnect("a"))
    stage.resume_all()
    assert session.backend == 2


def test_each_waiter_times_out_at_its_own_deadline():
    stage = Stage({"a": 1})
    _, early = stage.crowd(2)
    stage.wait(MS)
    late = stage.ask()
    stage.wait_until(5 * SECOND - 1)
    assert early.waiting
    stage.wait(1)
    assert (stage.refusal(early), late.waiting) == ("wait_timeout", True)
    stage.wait(MS)
    assert stage.refusal(late) == "wait_timeout"


@pytest.mark.parametrize("leave", [m.ClientLeft, m.CancelRequested])
def test_late_lease_is_passed_on(leave):
    stage = Stage({"a": 1})
    holder, gone, patient = stage.crowd(3)
    stage.held = m.Lease
    stage.finish(holder)
    stage.tell(leave(gone.address))
    stage.resume_all()
    assert (gone.backend, patient.backend) == (0, 1)


def test_late_refusal_does_not_fail_a_newer_request():
    stage = Stage({"a": 1})
    holder, session = stage.crowd(2)
    stage.held = m.CheckoutFailed
    stage.wait(5 * SECOND)
    stage.tell(m.CancelRequested(session.address), m.BackendWanted(session.address))
    stage.resume_all()
    stage.finish(holder)
    assert session.backend == 1


def test_non_blocking_checkout_connects_at_once_until_the_pool_is_full():
    stage = Stage({"a": 3}, query_wait_timeout=0)
    sessions = stage.crowd(4)
    assert [session.backend for session in sessions] == [1, 2, 3, 0]
    assert stage.refusal(sessions[3]) == "wait_timeout"


def test_non_blocking_checkout_tries_the_gate_once():
    stage = Stage({"a": 10}, query_wait_timeout=0)
    stage.held = m.OpenBackend
    assert [stage.refusal(each) for each in stage.crowd(3)] == [None, None, "wait_timeout"]
    assert stage["a"].gate_waits == 0


def test_non_blocking_checkout_replaces_an_expired_backend():
    stage = Stage({"a": 1}, query_wait_timeout=0, server_lifetime=1000)
    stage.warm(1)
    stage.wait(2 * SECOND)
    assert stage.ask().backend == 2
