from pgbaton.actors.runtime.proxy.memory import largest_over
from pgbaton.actors.runtime.proxy.timeouts import (
    RunningTimeout,
    Timeout,
    first_expired,
    sweep_pause_s,
)
from pgbaton.actors.topology.settings import Database, General, Settings, User

RUNNING = [RunningTimeout(Timeout.TRANSACTION, 1_000), RunningTimeout(Timeout.QUERY, 5_000)]


def user(**keys):
    return User(username="app", password="secret", pool_size=1, **keys)


def test_a_timeout_expires_exactly_at_its_limit():
    general = General(query_timeout=10)
    assert first_expired(RUNNING, 14_999, general) is None
    assert first_expired(RUNNING, 15_000, general) is Timeout.QUERY


def test_the_earlier_deadline_names_the_error():
    for transaction_ms, expected in ((13, Timeout.TRANSACTION), (15, Timeout.QUERY)):
        general = General(query_timeout=10, transaction_timeout=transaction_ms)
        assert first_expired(RUNNING, 10**9, general) is expected


def test_a_user_beats_the_pool_which_beats_general_even_with_zero():
    general, pool = General(query_timeout=1), Database(query_timeout=0)
    assert first_expired(RUNNING, 10**9, user(), Database(), general) is Timeout.QUERY
    assert first_expired(RUNNING, 10**9, user(), pool, general) is None
    assert first_expired(RUNNING, 10**9, user(query_timeout=5), pool, general) is Timeout.QUERY


def test_only_a_timeout_in_use_is_swept_for():
    settings = Settings(pools={"db": Database(users=(user(query_timeout=3000),))})
    assert sweep_pause_s(settings, [Timeout.QUERY]) == 0.3
    assert sweep_pause_s(settings, [Timeout.IDLE]) is None


def test_the_memory_budget_drops_the_largest_and_no_more():
    usage = {1: 10, 2: 70, 3: 40}
    assert [largest_over(usage, limit) for limit in (120, 50, 49)] == [[], [2], [2, 3]]
