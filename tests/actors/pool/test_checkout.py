import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import MS, SECOND, Harness


@pytest.mark.parametrize(("round_robin", "backend"), [(False, 2), (True, 1)])
def test_which_idle_backend_is_lent(round_robin, backend):
    harness = Harness({"a": 10}, server_round_robin=round_robin)
    harness.warm(2)
    assert harness.ask().backend == backend


def test_returned_backends_go_to_the_oldest_waiter():
    harness = Harness({"a": 1})
    queue = harness.crowd(5)
    for session in queue:
        assert [each for each in queue if each.backend] == [session]
        assert not harness["a"].idle
        harness.finish(session)


def test_backend_that_could_not_be_cleaned_is_not_handed_on():
    harness = Harness({"a": 1})
    first, second = harness.crowd(2)
    harness.finish(first, reusable=False)
    assert (harness.closed(), second.backend) == ([("a", 1)], 2)


@pytest.mark.parametrize(
    ("timeout", "idle_us", "probes"),
    [(1000, SECOND, 0), (1000, SECOND + 1, 1), (0, 99 * SECOND, 0)],
)
def test_probe_only_after_the_idle_check_timeout(timeout, idle_us, probes):
    harness = Harness({"a": 5}, server_idle_check_timeout=timeout)
    harness.warm(1)
    harness.wait(idle_us)
    assert harness.ask().backend == 1
    assert (len(harness.seen(m.ProbeBackend)), harness["a"].creates) == (probes, 1)


def test_failed_probe_is_invisible_to_the_client():
    harness = Harness({"a": 1})
    harness.warm(1)
    harness.wait(61 * SECOND)
    harness.held = m.ProbeBackend
    session = harness.ask()
    assert session.waiting
    harness.tell(m.BackendBroke("a", 1))
    assert session.backend == 2


@pytest.mark.parametrize("cause", [m.Reconnect("a"), m.BackendBroke("a", 3)])
def test_new_epoch_closes_idle_backends_now_and_lent_ones_on_return(cause):
    harness = Harness({"a": 20})
    lent, *others = harness.hold(3)
    harness.finish(*others)
    harness.tell(cause)
    assert sorted(harness.closed()) == [("a", 2), ("a", 3)]
    harness.finish(lent)
    assert harness.ask().backend == 4


def test_failure_of_an_old_epoch_spares_the_new_one():
    harness = Harness({"a": 20})
    harness.hold(1)
    harness.tell(m.Reconnect("a"))
    harness.warm(1)
    harness.tell(m.BackendBroke("a", 1))
    assert harness.closed() == [("a", 1)]


def test_login_begun_before_a_reconnect_is_not_lent():
    harness = Harness({"a": 1})
    harness.held = m.OpenBackend
    session = harness.ask()
    harness.tell(m.Reconnect("a"))
    harness.resume_all()
    assert session.backend == 2


def test_each_waiter_times_out_at_its_own_deadline():
    harness = Harness({"a": 1})
    _, early = harness.crowd(2)
    harness.wait(MS)
    late = harness.ask()
    harness.wait_until(5 * SECOND - 1)
    assert early.waiting
    harness.wait(1)
    assert (harness.refusal(early), late.waiting) == ("wait_timeout", True)
    harness.wait(MS)
    assert harness.refusal(late) == "wait_timeout"


@pytest.mark.parametrize("leave", [m.ClientLeft, m.CancelRequested])
def test_late_lease_is_passed_on(leave):
    harness = Harness({"a": 1})
    holder, gone, patient = harness.crowd(3)
    harness.held = m.Lease
    harness.finish(holder)
    harness.tell(leave(gone.address))
    harness.resume_all()
    assert (gone.backend, patient.backend) == (0, 1)


def test_late_refusal_does_not_fail_a_newer_request():
    harness = Harness({"a": 1})
    holder, session = harness.crowd(2)
    harness.held = m.CheckoutFailed
    harness.wait(5 * SECOND)
    harness.tell(m.CancelRequested(session.address), m.BackendWanted(session.address))
    harness.resume_all()
    harness.finish(holder)
    assert session.backend == 1


def test_non_blocking_checkout_connects_at_once_until_the_pool_is_full():
    harness = Harness({"a": 3}, query_wait_timeout=0)
    sessions = harness.crowd(4)
    assert [session.backend for session in sessions] == [1, 2, 3, 0]
    assert harness.refusal(sessions[3]) == "wait_timeout"


def test_non_blocking_checkout_tries_the_gate_once():
    harness = Harness({"a": 10}, query_wait_timeout=0)
    harness.held = m.OpenBackend
    assert [harness.refusal(each) for each in harness.crowd(3)] == [None, None, "wait_timeout"]
    assert harness["a"].gate_waits == 0


def test_non_blocking_checkout_replaces_an_expired_backend():
    harness = Harness({"a": 1}, query_wait_timeout=0, server_lifetime=1000)
    harness.warm(1)
    harness.wait(2 * SECOND)
    assert harness.ask().backend == 2
