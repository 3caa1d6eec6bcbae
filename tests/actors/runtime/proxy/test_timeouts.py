from pgbaton.actors.runtime.proxy.memory import largest_over
from pgbaton.actors.runtime.proxy.timeouts import sweep_pause_s
from pgbaton.actors.session.timeouts import IDLE, QUERY
from pgbaton.actors.topology.resolved import resolve_timeouts
from pgbaton.actors.topology.revision import first_revision
from pgbaton.actors.topology.settings import Database, General, Settings, User


def user(**keys):
    return User(username="app", password="secret", pool_size=1, **keys)


def test_a_user_beats_the_pool_which_beats_general_even_with_zero():
    general, pool = General(query_timeout=1), Database(query_timeout=0)
    assert resolve_timeouts(general, Database(), user()).query_timeout == 1
    assert resolve_timeouts(general, pool, user()).query_timeout == 0
    assert resolve_timeouts(general, pool, user(query_timeout=5)).query_timeout == 5


def test_only_a_timeout_in_use_is_swept_for():
    settings = Settings(pools={"db": Database(users=(user(query_timeout=3000),))})
    assert sweep_pause_s(first_revision(settings), [QUERY]) == 0.3
    assert sweep_pause_s(first_revision(settings), [IDLE]) is None


def test_the_memory_budget_drops_the_largest_and_no_more():
    usage = {1: 10, 2: 70, 3: 40}
    assert [largest_over(usage, limit) for limit in (120, 50, 49)] == [[], [2], [2, 3]]
