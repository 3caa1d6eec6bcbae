"""What a client is told has committed has committed, whatever we sent among its requests."""

import pytest

from tests.support.differential import QUICK_LOGIN
from tests.support.frontend import FLUSH, SYNC, bind, parse, parse_and_run, query
from tests.support.pooler import pool

INSERT = "INSERT INTO numbers VALUES (0 * nextval('written') + 0 * lastval())"
# A pool's first use of lastval takes a path of its own, so each case has a pool.
WRITES = {
    "alone": query(INSERT),
    "behind_a_query": query("SELECT 1") + query(INSERT),
    "behind_a_parse": parse("", "SELECT 1") + query(INSERT),
    "behind_a_bind": parse("", "SELECT lastval()") + bind() + query(INSERT),
    "behind_a_commit": parse_and_run("", "COMMIT") + query(INSERT),
    "behind_a_discard": parse_and_run("", "DISCARD ALL") + query("INSERT INTO numbers VALUES (0)"),
    "extended": parse_and_run("", INSERT) + SYNC,
    "extended_behind_another": parse_and_run("", "SELECT 1") + parse_and_run("", INSERT) + SYNC,
    "committing_inside": parse_and_run("", f"DO $$BEGIN {INSERT}; COMMIT; END$$") + SYNC,
}


@pytest.fixture(scope="module")
def running(postgres, observer, module_pooler):
    observer.must("CREATE SEQUENCE written")
    yield module_pooler({name: pool(postgres, user=QUICK_LOGIN) for name in WRITES})
    observer.must("DROP SEQUENCE written")


@pytest.mark.parametrize("case", WRITES)
def test_an_acknowledged_write_is_committed(running, connect, numbers, case):
    stranger, writer = connect(case, running), connect(case, running, TimeZone="Asia/Tokyo")
    stranger.must("SELECT 1")
    assert not writer.exchange(WRITES[case], FLUSH).sqlstates
    assert (writer.status, numbers()) == ("I", [0])
    writer.must("INSERT INTO numbers VALUES (1)")
    writer.close()
    stranger.must("SELECT 1")
    assert numbers() == [0, 1]
