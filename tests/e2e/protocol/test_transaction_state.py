"""What a client is told has committed has committed, whatever we sent among its requests."""

import pytest

from tests.support.differential import EMPTY_NUMBERS, QUICK_LOGIN
from tests.support.frontend import FLUSH, SYNC, bind, close_portal, parse, parse_and_run, query
from tests.support.pooler import pool
from tests.support.waiting import wait_until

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


MIXED = parse_and_run("", "INSERT INTO numbers VALUES (1)") + query(
    "INSERT INTO numbers VALUES (2)"
)


@pytest.mark.parametrize("database", ["single", "single_session"])
@pytest.mark.parametrize("ending", [[SYNC], [close_portal("none") + SYNC], [FLUSH, SYNC]])
def test_sync_commits_a_batch_of_both_protocols(connect, numbers, database, ending):
    with connect(database) as writer:
        writer.send(MIXED)
        assert not any(writer.exchange(messages).sqlstates for messages in ending)
        assert (writer.status, numbers()) == ("I", [1, 2])
        assert writer.value("SELECT 1") == "1"
    assert connect(database).value("SELECT 1") == "1"


def test_a_batch_of_both_protocols_without_its_sync_is_not_committed_for_the_client(
    postgres, connect, numbers, observer
):
    def committed(*endpoint):
        observer.must(EMPTY_NUMBERS)
        with connect(*endpoint) as writer:
            writer.exchange(MIXED)
            writer.send(query("SELECT pg_advisory_xact_lock(14)"))
            wait_until(lambda: observer.value(waiting) == "1")
        observer.must("SELECT pg_advisory_unlock(14)")
        return numbers()

    waiting = "SELECT count(*) FROM pg_locks WHERE objid = 14 AND NOT granted"
    observer.must("SELECT pg_advisory_lock(14)")
    direct = committed("postgres", postgres)
    observer.must("SELECT pg_advisory_lock(14)")
    committed("single")
    connect("single").must("SELECT 1")
    assert numbers() == direct


@pytest.mark.parametrize("reset", ["RESET ALL", "; SET TIME ZONE DEFAULT -- it's \\"])
def test_a_reset_does_not_end_a_batch_of_both_protocols(differential, reset):
    def conversation(env):
        client = env.client(TimeZone="Asia/Tokyo", options="-c work_mem=7MB")
        client.must("SET TIME ZONE 3")
        client.exchange(MIXED, query(reset), query("SHOW TimeZone"), query("SELECT 1 / 0"), SYNC)
        client.must("SHOW TimeZone; TABLE numbers")

    differential.compare(conversation, EMPTY_NUMBERS, environments=["shared", "session"])
