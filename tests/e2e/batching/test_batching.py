"""Statement batching: what shares a batch, and what one client's trouble means to the others."""

import json
import subprocess
import sys
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

from tests.chaos.links import reset_on_close
from tests.support.activity import terminate
from tests.support.batches import BUMP, READ, SETUP, BatchPool, bump, hits, read, wait_until_blocked
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.frontend import SYNC, parse, parse_and_run, query, run
from tests.support.pooler import pool
from tests.support.waiting import wait_until

pytestmark = pytest.mark.every_postgres

POOLS = 32
_pools = count()


@pytest.fixture(scope="module")
def server(postgres, module_pooler, tmp_path_factory):
    pools = {
        f"{mode}{number}": pool(postgres, 1, user=QUICK_LOGIN, statement_batching=mode)
        for mode in ("reads", "all")
        for number in range(POOLS)
    }
    # A busy machine must not make a quick statement look slow.
    return module_pooler(
        pools,
        statement_batch_size=4,
        statement_batch_timeout=400,
        query_wait_timeout=30_000,
        trace_dir=str(tmp_path_factory.mktemp("traces")),
    )


@pytest.fixture
def batch_pool(server, observer):
    observer.must(SETUP)
    with ExitStack() as cleanup:
        yield lambda mode="all": BatchPool(server, f"{mode}{next(_pools)}", cleanup)


@pytest.fixture
def locker(postgres):
    with Endpoint(postgres, "postgres") as direct:
        yield direct.connect()


def test_each_protocol_shares_a_batch_and_each_client_gets_its_own_reply(batch_pool):
    pool = batch_pool("reads")
    for client in pool.clients:
        client.exchange(parse("find", READ.format("$1")), SYNC)
    pool.teach(read(0), run("find", 0) + SYNC)
    extended = parse_and_run("", READ.format("$1"), 2) + SYNC
    replies = pool.together(read(1), extended, run("find", 3) + SYNC, read(4))
    assert [each.value for each in replies] == ["note 1", "note 2", "note 3", "note 4"]
    assert [each.kinds for each in replies] == ["TDCZ", "12DCZ", "2DCZ", "TDCZ"]
    assert pool.figures("batches", "statements", "requeued", "shapes") == [1, 4, 0, 2]


def test_a_batch_has_at_most_statement_batch_size_clients(batch_pool):
    pool = batch_pool()
    pool.clients += [pool.connect(), pool.connect()]
    pool.teach(read(0))
    replies = pool.together(*map(read, range(6)))
    assert [each.value for each in replies] == [f"note {n}" for n in range(6)]
    assert pool.figures("batches", "statements") == [2, 6]


def test_a_shape_is_batched_only_after_a_run_of_quick_ones(batch_pool):
    pool = batch_pool()
    pool.together(read(1), read(2))
    assert pool.figures("batches") == [0]
    pool.teach(read(0))
    pool.together(read(1), read(2))
    assert pool.figures("batches") == [1]


def test_reads_mode_batches_no_write(batch_pool, observer):
    pool = batch_pool("reads")
    pool.teach(bump(0))
    pool.together(bump(1), bump(2))
    assert pool.figures("batches") == [0]
    assert hits(observer) == {"1": "1", "2": "1"}


def test_each_statement_is_its_own_transaction_and_an_error_is_only_its_own(batch_pool, observer):
    pool = batch_pool()
    divide = "UPDATE notes SET hits = hits + 1 / {} WHERE id = {}"
    pool.teach(query(divide.format(1, 0)))
    replies = pool.together(*(query(divide.format(by, n)) for by, n in ((1, 1), (0, 2), (1, 3))))
    assert [each.sqlstates for each in replies] == [[], ["22012"], []]
    assert hits(observer) == {"1": "1", "3": "1"}
    assert pool.figures("statements") == [3]


def test_clients_with_other_settings_do_not_share_a_batch(batch_pool):
    pool = batch_pool()
    date = query("SELECT '2001-02-03'::date")
    pool.teach(date)
    pool.clients[1].must("SET DateStyle = German")
    values = [each.value for each in pool.together(date, date, date, date)]
    assert values == ["2001-02-03", "03.02.2001", "2001-02-03", "2001-02-03"]


def test_a_batch_never_runs_under_the_settings_of_the_backends_last_client(batch_pool):
    pool = batch_pool()
    date = query("SELECT '2001-02-03'::date")
    pool.teach(date)
    pool.clients[3].must("SET DateStyle = German")
    assert {each.value for each in pool.together(date, date)} == {"2001-02-03"}


def test_a_blocked_statement_is_set_aside_and_takes_effect_once(batch_pool, observer, locker):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(2)}")
    pool.queue(bump(1), bump(2), bump(3))
    # The lock is held until the client behind has its reply: a cycle PostgreSQL cannot see.
    assert pool.clients[0].replies().value == "1"
    assert pool.clients[2].replies().value == "3"
    assert not pool.clients[1].has_input()
    locker.must("ROLLBACK")
    assert pool.clients[1].replies().kinds == "TDCZ"
    assert hits(observer) == {"1": "1", "2": "1", "3": "1"}
    assert pool.figures("requeued", "interrupted", "shapes") == [1, 1, 0]


def test_a_blocked_statement_with_nobody_behind_it_is_left_to_finish(batch_pool, observer, locker):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(2)}")
    pool.queue(bump(1), bump(2))
    assert pool.clients[0].replies().value == "1"
    wait_until(lambda: pool.figures("shapes") == [0], "the batch's timeout")
    assert pool.figures("requeued", "interrupted") == [0, 0]
    pool.clients[1].cancel()
    assert pool.clients[1].replies().sqlstates == ["57014"]


def test_a_blocked_prepared_statement_is_set_aside_too(batch_pool, observer, locker):
    pool = batch_pool()
    for client in pool.clients:
        client.exchange(parse("bump", BUMP.format("$1")), SYNC)
    pool.teach(run("bump", 0) + SYNC)
    locker.must(f"BEGIN; {BUMP.format(1)}")
    pool.queue(parse_and_run("", BUMP.format("$1"), 1) + SYNC, run("bump", 2) + SYNC)
    assert pool.clients[1].replies().value == "2"
    locker.must("ROLLBACK")
    assert pool.clients[0].replies().kinds == "12DCZ"
    assert pool.clients[0].exchange(run("", 1), SYNC).value == "1"
    assert hits(observer) == {"1": "2", "2": "1"}


def test_a_cancel_ends_only_its_own_statement(batch_pool, observer, locker):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(1)}")
    pool.queue(bump(1), bump(2))
    wait_until_blocked(observer, pool)
    pool.clients[0].cancel()
    assert pool.clients[0].replies().sqlstates == ["57014"]
    assert pool.clients[1].replies().value == "2"
    locker.must("ROLLBACK")
    assert hits(observer) == {"2": "1"}


def test_a_cancel_from_behind_spares_the_statement_that_is_running(batch_pool, observer, locker):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(1)}")
    pool.queue(bump(1), bump(2))
    wait_until_blocked(observer, pool)
    pool.clients[1].cancel()
    locker.must("ROLLBACK")
    assert pool.clients[0].replies().value == "1"


def test_a_client_that_vanishes_changes_nothing_for_the_others(batch_pool, observer, locker):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(1)}")
    pool.queue(bump(1), bump(2), bump(3))
    wait_until_blocked(observer, pool)
    reset_on_close(pool.clients[1].socket)
    pool.clients[1].close()
    locker.must("ROLLBACK")
    assert [pool.clients[n].replies().value for n in (0, 2)] == ["1", "3"]
    assert pool.clients[0].backend_pid() == pool.pid


def test_terminating_the_backend_ends_only_the_client_whose_statement_was_running(
    batch_pool, observer, locker
):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(2)}")
    pool.queue(bump(1), bump(2), bump(3), bump(4))
    wait_until_blocked(observer, pool)
    terminate(observer, pool.pid)
    assert pool.clients[1].read_until_closed().sqlstates == ["57P01"]
    assert [pool.clients[n].replies().value for n in (0, 2, 3)] == ["1", "3", "4"]
    assert hits(observer) == {"1": "1", "3": "1", "4": "1"}
    assert pool.clients[0].backend_pid() != pool.pid


def test_prepared_statements_that_had_not_started_survive_their_backend(
    batch_pool, observer, locker
):
    pool = batch_pool()
    for client in pool.clients:
        client.exchange(parse("bump", BUMP.format("$1")), SYNC)
    pool.teach(run("bump", 0) + SYNC)
    locker.must(f"BEGIN; {BUMP.format(1)}")
    unnamed = parse_and_run("", BUMP.format("$1"), 3) + SYNC
    pool.queue(run("bump", 1) + SYNC, run("bump", 2) + SYNC, unnamed)
    wait_until_blocked(observer, pool)
    terminate(observer, pool.pid)
    assert pool.clients[0].read_until_closed().sqlstates == ["57P01"]
    assert [each.replies().kinds for each in pool.clients[1:3]] == ["2DCZ", "12DCZ"]
    assert pool.clients[2].exchange(run("", 4), SYNC).value == "4"
    assert hits(observer) == {"2": "1", "3": "1", "4": "1"}


def test_writes_in_both_protocols_commit_one_by_one(batch_pool, observer, locker):
    pool = batch_pool()
    extended = [parse_and_run("", BUMP.format("$1"), n) + SYNC for n in range(4)]
    pool.teach(bump(0), extended[0])
    locker.must(f"BEGIN; {BUMP.format(4)}")
    pool.queue(extended[1], bump(2), extended[3], bump(4))
    assert [client.replies().value for client in pool.clients[:3]] == ["1", "2", "3"]
    assert hits(observer) == {"1": "1", "2": "1", "3": "1"}
    locker.must("ROLLBACK")
    assert pool.clients[3].replies().value == "4"
    assert hits(observer) == {"1": "1", "2": "1", "3": "1", "4": "1"}
    assert pool.figures("statements") == [4]


def test_a_large_reply_to_a_client_that_is_not_reading_delays_nobody(batch_pool, observer):
    pool = batch_pool()
    observer.must("UPDATE notes SET note = repeat('x', 20000000) WHERE id = 1")
    pool.teach(read(0))
    pool.queue(read(1), read(2))
    assert pool.clients[1].replies().value == "note 2"
    assert len(pool.clients[0].replies().value) == 20_000_000
    assert pool.figures("shapes") == [0]


def test_a_request_sent_behind_a_batched_one_keeps_its_place(batch_pool, observer, locker):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(1)}")
    pool.queue(bump(1), bump(2))
    wait_until_blocked(observer, pool)
    pool.clients[0].send(read(5))
    assert pool.clients[1].replies().value == "2"
    locker.must("ROLLBACK")
    assert pool.clients[0].replies().rows == [("1",), ("note 5",)]


@pytest.mark.parametrize("set_up", [";", "SET work_mem = '5MB'"])
def test_a_setting_changed_out_of_sight_ends_the_batch_and_reaches_nobody(
    batch_pool, observer, set_up
):
    pool = batch_pool()
    for client in pool.clients:
        client.must(set_up)
    observer.must(
        "CREATE VIEW sly AS SELECT id, CASE WHEN id = 1 THEN"
        " set_config('DateStyle', 'German', false) END FROM notes"
    )
    sly, date = "SELECT * FROM sly WHERE id = {}", query("SELECT '2001-02-03'::date")
    pool.teach(query(sly.format(0)), date)
    pool.queue(query(sly.format(1)), date)
    assert pool.clients[1].read_until_closed().sqlstates == ["08006"]
    assert pool.clients[2].exchange(date).value == "2001-02-03"


@pytest.mark.parametrize(("own", "first"), [(True, "NULL"), (False, "'German'")])
def test_a_reset_out_of_sight_is_not_taken_for_a_reload(batch_pool, observer, own, first):
    pool = batch_pool()
    observer.must(
        "CREATE VIEW sly AS SELECT id, CASE"
        f" WHEN id = 1 THEN set_config('DateStyle', {first}, false)"
        " WHEN id = 2 THEN set_config('DateStyle', NULL, false) END FROM notes"
    )
    for client in pool.clients if own else ():
        client.must("SET DateStyle = SQL")
    sly, date = "SELECT * FROM sly WHERE id = {}", query("SELECT '2001-02-03'::date")
    pool.teach(query(sly.format(0)), date)
    pool.queue(query(sly.format(1)), date, query(sly.format(2)))
    assert pool.clients[1].read_until_closed().sqlstates == ["08006"]


@pytest.fixture
def reload_date_style(postgres, observer):
    def reload(change, expected):
        observer.must(f"ALTER SYSTEM {change}")
        observer.must("SELECT pg_reload_conf()")
        # The postmaster signals its children before it takes another connection.
        wait_until(lambda: postgres.sql("SHOW DateStyle").startswith(expected))

    yield lambda: reload("SET DateStyle = German", "German")
    reload("RESET DateStyle", "ISO")


def test_a_reload_of_the_servers_config_reaches_every_client_and_ends_none(
    batch_pool, observer, reload_date_style
):
    pool = batch_pool()
    dated = "UPDATE notes SET hits = hits + 1 WHERE id = {} RETURNING '2001-02-03'::date"
    pool.teach(query(dated.format(0)))
    reload_date_style()
    replies = pool.together(*(query(dated.format(n)) for n in range(1, 5)))
    assert [each.value for each in replies] == ["03.02.2001"] * 4
    assert {client.parameters["DateStyle"] for client in pool.clients} == {"German, DMY"}
    assert hits(observer) == dict.fromkeys("1234", "1")
    assert pool.figures("statements", "shapes") == [4, 1]
    assert pool.clients[0].backend_pid() == pool.pid


@pytest.mark.parametrize("blocked", [0, 1])
def test_a_blocked_statement_holds_nobody_up_after_a_reload(
    batch_pool, observer, locker, reload_date_style, blocked
):
    pool = batch_pool()
    pool.teach(bump(0))
    locker.must(f"BEGIN; {BUMP.format(blocked + 1)}")
    reload_date_style()
    pool.queue(bump(1), bump(2))
    assert pool.clients[1 - blocked].replies().value == str(2 - blocked)
    locker.must("ROLLBACK")
    assert pool.clients[blocked].replies().value == str(blocked + 1)
    assert {client.parameters["DateStyle"] for client in pool.clients[:2]} == {"German, DMY"}
    assert hits(observer) == {"1": "1", "2": "1"}


def test_the_console_shows_the_clients_of_a_batch_as_active_on_one_backend(
    batch_pool, observer, locker
):
    pool = batch_pool()
    wait = query("SELECT state FROM locked")
    pool.teach(wait)
    locker.must("BEGIN; LOCK locked")
    pool.queue(wait, wait, wait)
    (row,) = pool.operator.show("POOLS", database=pool.name)
    assert [row[each] for each in ("cl_active", "cl_waiting", "sv_active")] == ["3", "0", "1"]
    locker.must("COMMIT")
    assert {client.replies().value for client in pool.clients[:3]} == {"free"}


def test_a_trace_with_batches_replays_and_explains_them(batch_pool, observer, locker, tmp_path):
    pool = batch_pool()
    pool.teach(bump(0))
    pool.operator.must("TRACE START")
    locker.must(f"BEGIN; {BUMP.format(2)}")
    pool.queue(bump(1), bump(2), bump(3))
    pool.clients[2].replies()
    locker.must("ROLLBACK")
    pool.clients[1].replies()
    trace = pool.operator.value("TRACE STOP")

    def replay(*options):
        command = [Path(sys.executable).with_name("pgbaton"), "replay", trace, *options]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    lines = [json.loads(line) for line in replay("--json", "--pool", pool.name).splitlines()]
    clients = [line["client"] for line in lines if line["message"]["type"] == "Board"]
    givers = [line["client"] for line in lines if line["message"]["type"] == "Checkin"]
    assert givers == [*clients, clients[1]]
    assert "3 leases in batches" in replay("--html", tmp_path / "timeline.html") + replay()
    story = replay("--explain", str(clients[1]))
    assert "number 2 in a batch of 3" in story
    assert "does not run in the batch" in story
    assert "served                          4          4" in replay(
        "--set", f"pools.{pool.name}.statement_batching=off"
    )
