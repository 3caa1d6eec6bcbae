from pgbaton.actors import messages as m
from tests.actors.harness import MS, Harness


def queue_behind_a_holder(*batch_keys, **keys):
    harness = Harness({"a": 1}, **{"statement_batching": "all", "statement_batch_size": 3, **keys})
    (holder,) = harness.hold(1)
    waiters = [harness.session("a") for _ in batch_keys]
    for waiter, batch_key in zip(waiters, batch_keys, strict=True):
        harness.wait(MS)
        harness.tell(m.BackendWanted(waiter.address, batch_key))
    harness.finish(holder)
    return harness, waiters


def served(waiters):
    return [index for index, each in enumerate(waiters) if each.backend]


def test_the_oldest_waiters_board_in_order_up_to_the_batch_size():
    harness, waiters = queue_behind_a_holder(7, 7, 7, 7)
    assert [each.session for each in harness.seen(m.JoinBatch)] == [w.address for w in waiters[:3]]


def test_nobody_is_overtaken_to_fill_a_batch():
    for stranger in (0, 8):
        _, waiters = queue_behind_a_holder(7, 7, stranger, 7)
        assert served(waiters) == [0, 1]


def test_a_lone_waiter_gets_an_ordinary_lease_at_once():
    harness, waiters = queue_behind_a_holder(7)
    assert (served(waiters), harness.seen(m.JoinBatch)) == ([0], [])


def test_a_pool_that_does_not_batch_ignores_batch_keys():
    _, waiters = queue_behind_a_holder(7, 7, statement_batching="off")
    assert served(waiters) == [0]


def test_the_backend_is_passed_on_only_when_the_last_of_a_batch_gives_it_back():
    harness, waiters = queue_behind_a_holder(7, 7, 0)
    harness.finish(waiters[1])
    assert served(waiters) == [0]
    harness.finish(waiters[0])
    assert served(waiters) == [2]


def test_a_backend_that_any_of_a_batch_finds_unfit_is_closed_after_the_last():
    harness, waiters = queue_behind_a_holder(7, 7)
    harness.finish(waiters[0], reusable=False)
    assert not harness.closed()
    harness.finish(waiters[1])
    assert harness.closed() == [("a", 1)]


def test_one_that_declines_goes_ahead_of_younger_waiters_and_runs_alone():
    harness, waiters = queue_behind_a_holder(7, 7, 7, 7, 7)
    harness.tell(m.LeaseDeclined(waiters[1].address, True))
    harness.finish(waiters[0], waiters[2])
    assert (served(waiters), waiters[1].shared) == ([1], False)


def test_a_lease_handed_back_twice_does_not_end_the_others():
    harness, waiters = queue_behind_a_holder(7, 7, 0)
    harness.finish(waiters[0])
    harness.tell(m.Checkin("a", 1, True, waiters[0].address))
    assert served(waiters) == [1]


def overload_with_idle_backends(*requests, **keys):
    """Each request is a batch key and an overload round."""
    harness = Harness({"a": 4}, **{"statement_batching": "all", "statement_batch_size": 3, **keys})
    harness.warm(4)
    return harness, [ask_in_overload(harness, *request) for request in requests]


def ask_in_overload(harness, batch_key, overload_round):
    session = harness.session("a")
    harness.tell(m.BackendWanted(session.address, batch_key, overload_round))
    return session


def backends_used(sessions):
    """Numbered from 0, in the order of first use."""
    numbers = list(dict.fromkeys(each.backend for each in sessions))
    return [numbers.index(each.backend) for each in sessions]


def test_an_overload_round_fills_one_backend_before_it_takes_the_next():
    _, sessions = overload_with_idle_backends(*[(7, 1)] * 5)
    assert backends_used(sessions) == [0, 0, 0, 1, 1]


def test_only_the_same_batch_key_in_the_same_overload_round_joins_a_batch():
    for stranger in ((8, 1), (7, 2), (7, 0), (0, 1)):
        _, sessions = overload_with_idle_backends((7, 1), stranger)
        assert backends_used(sessions) == [0, 1]


def test_a_pool_that_does_not_batch_ignores_overload():
    _, sessions = overload_with_idle_backends((7, 1), (7, 1), statement_batching="off")
    assert backends_used(sessions) == [0, 1]


def test_an_overload_round_overtakes_no_waiter():
    harness, _ = overload_with_idle_backends((7, 1), *[(0, 0)] * 4)
    assert not ask_in_overload(harness, 7, 1).backend


def test_an_overload_round_does_not_join_a_backend_that_is_unfit():
    harness, (first, second) = overload_with_idle_backends((7, 1), (7, 1))
    harness.finish(first, reusable=False)
    assert backends_used([second, ask_in_overload(harness, 7, 1)]) == [0, 1]
