"""Hypothesis strategies for conversations between several clients and a small pool.

To add a kind of step, add its SQL to `STATEMENTS`, or a strategy of its bytes to `steps`.
"""

import operator
from typing import NamedTuple

from hypothesis import strategies as st

from tests.support import frontend
from tests.support.frontend import COPY_DONE, FLUSH, SYNC
from tests.support.server_settings import LOGIN_ONLY, LOOKS, TEXTS

CLIENTS = 3
BACKENDS = 2
SETUP = """CREATE EXTENSION IF NOT EXISTS pg_trgm; CREATE TABLE IF NOT EXISTS generated (n int);
    CREATE SEQUENCE IF NOT EXISTS drawn; DELETE FROM generated; SELECT setval('drawn', 100)"""
COMMITTED = "SELECT n FROM generated UNION ALL SELECT last_value FROM drawn ORDER BY 1"
COPY_IN = "COPY generated FROM STDIN"

# Each kind is equally likely. None may wait on a lock that another client holds.
STATEMENTS = {
    "read": ["SELECT 1", "SELECT 'two', 2", "SELECT generate_series(1, 3)", ""],
    "table": [
        "INSERT INTO generated VALUES (1)",
        "SELECT count(*) FROM generated",
        "COPY (SELECT n FROM generated ORDER BY n) TO STDOUT",
    ],
    "sequence": [
        "INSERT INTO generated VALUES (nextval('drawn'))",
        "INSERT INTO generated VALUES (nextval('drawn')), (lastval())",
        "SELECT nextval('drawn'), currval('drawn')",
    ],
    "notice or error": [
        "DO $$ BEGIN RAISE NOTICE 'noted'; END $$",
        "SELEC",
        "SELECT * FROM missing",
        "SELECT 1 / 0",
        "SELECT 1 / (2 - n) FROM generate_series(1, 3) n",
    ],
    "transaction": ["BEGIN", "COMMIT", "ROLLBACK"],
    "deallocate": ["DEALLOCATE a", 'DEALLOCATE PREPARE "b"', "DEALLOCATE ALL", "DISCARD ALL"],
    "setting": [
        "SET work_mem = '5MB'",
        "SET LOCAL work_mem = '6MB'",
        "SET TIME ZONE 'Europe/Rome'",
        "SELECT set_config('app.tenant', 'it''s', false)",
        "RESET work_mem",
        "SET TIME ZONE DEFAULT",
        "RESET ALL",
    ],
}
# Only one client makes such state, which leaves a backend for the others.
PINNING_CLIENT = 1
PINNING = [
    "CREATE TEMP TABLE scratch AS SELECT 1 AS n",
    "SELECT pg_advisory_lock_shared(6)",
    "DECLARE held CURSOR WITH HOLD FOR SELECT generate_series(1, 3)",
    "PREPARE c AS SELECT 'from SQL'",
    "EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF, SUMMARY OFF, BUFFERS OFF)"
    " CREATE TEMP TABLE scratch AS SELECT 1 AS n",
]
USING_PINS = [
    "SELECT n FROM scratch",
    "DROP TABLE scratch",
    "DISCARD TEMP",
    "SELECT pg_advisory_unlock_shared(6)",
    "FETCH held",
    "CLOSE held",
    "EXECUTE c",
    "DEALLOCATE c",
]
WITH_PARAMETER = "SELECT 6 / $1::int"

SETTING_FORMS = [
    "SET {} = '{}'",
    "SET LOCAL {} = '{}'",
    "SELECT set_config('{}', '{}', false)",
    "RESET {}",
]

names = st.sampled_from(["a", "b", "", "c"])
portals = st.sampled_from(["", "a"])
values = st.sampled_from([(), (), (), (2,), (0,)])
copy_rows = st.lists(st.sampled_from(["1\n", "2\n3", "4\n", "bad\n"]), max_size=3)


@st.composite
def copy_in(draw):
    name = draw(names)
    extended = frontend.parse_and_run("", COPY_IN)
    named = frontend.close_statement(name) + frontend.parse_and_run(name, COPY_IN)
    start = draw(st.sampled_from([frontend.query(COPY_IN), extended, extended + SYNC, named]))
    end = draw(st.sampled_from([COPY_DONE, frontend.copy_fail("given up")]))
    # A later step that ran this COPY again would wait for rows that never come.
    forget = SYNC + frontend.close_statement(name) + frontend.close_statement("")
    return start + b"".join(map(frontend.copy_data, draw(copy_rows))) + end + forget


def in_either_protocol(text):
    return st.builds(frontend.query, text) | st.builds(frontend.parse_and_run, st.just(""), text)


PIN = in_either_protocol(st.sampled_from(PINNING))
SYNC_OR_FLUSH = st.sampled_from([SYNC, SYNC, FLUSH])


def steps(setting):
    """By kind. `setting` is a strategy of a name and a value."""
    change = st.builds(
        lambda form, pair: form.format(*pair), st.sampled_from(SETTING_FORMS), setting
    )
    sql = st.one_of(*map(st.sampled_from, STATEMENTS.values()), change)
    query = st.builds(frontend.query, sql)
    parse_and_run = st.builds(frontend.parse_and_run, names, sql)
    return {
        "parse": st.builds(frontend.parse, names, sql | st.just(WITH_PARAMETER)),
        "parse and run": parse_and_run,
        "run": st.builds(lambda name, values: frontend.run(name, *values), names, values),
        "portal": st.one_of(
            st.builds(frontend.bind, names, values, portals, st.booleans()),
            st.builds(frontend.execute, portals, st.integers(0, 2)),
            st.builds(frontend.describe_portal, portals),
            st.builds(frontend.close_portal, portals),
        ),
        "describe": st.builds(frontend.describe_statement, names),
        "close": st.builds(frontend.close_statement, names),
        "query": query,
        "several statements": st.lists(sql, min_size=2, max_size=4)
        .map("; ".join)
        .map(frontend.query),
        "both protocols": st.builds(operator.add, parse_and_run, query),
        "sync or flush": SYNC_OR_FLUSH,
        "copy in": copy_in(),
        "change a setting": in_either_protocol(change),
        "look": in_either_protocol(st.sampled_from(LOOKS)),
        "use pins": in_either_protocol(st.sampled_from(USING_PINS)),
    }


class Turn(NamedTuple):
    """One client writes `steps`, in packets that end at `cuts`, and reads what it is owed."""

    client: int
    steps: list[bytes]
    cuts: list[int]
    pins: bool = False


class Conversation(NamedTuple):
    startup: tuple[dict[str, str], ...]  # For each client.
    turns: list[Turn]


@st.composite
def turns(draw, choices):
    client = draw(st.integers(0, CLIENTS - 1))
    if client == PINNING_CLIENT:
        choices = choices | {"pin": PIN}
    kinds = draw(st.lists(st.sampled_from(list(choices)), min_size=1, max_size=5))
    steps = [draw(choices[kind]) for kind in kinds] + [draw(SYNC_OR_FLUSH)]
    cuts = draw(st.lists(st.integers(1, sum(map(len, steps)) - 1), max_size=2))
    return Turn(client, steps, cuts, "pin" in kinds)


@st.composite
def openings(draw):
    """Clients start with some statements prepared, or most steps would be unknown names."""
    valid = st.sampled_from([*STATEMENTS["read"], *STATEMENTS["table"], WITH_PARAMETER])
    found = []
    for client in range(CLIENTS):
        prepared = draw(st.dictionaries(names, valid))
        parses = [frontend.parse(name, text) for name, text in prepared.items()]
        found.append(Turn(client, [*parses, SYNC], []))
    return found


def conversations(settable):
    """Clients share a few of the `settable` pairs, or they would seldom meet each other's."""
    texts = st.sampled_from([(name, value) for name in TEXTS for value in TEXTS[name]])
    few = st.shared(st.tuples(*[st.sampled_from(settable)] * 2, *[texts] * 3), key="settings")
    setting = st.builds(operator.getitem, few, st.integers(0, 4))
    at_login = setting | st.sampled_from([("work_mem", "7MB"), *LOGIN_ONLY])
    startup = st.tuples(*[st.lists(at_login, max_size=3).map(dict)] * CLIENTS)
    later = st.lists(turns(steps(setting)), min_size=1, max_size=20)
    return st.builds(Conversation, startup, st.builds(operator.add, openings(), later))


def play(conversation, env):
    clients = [env.client(**parameters) for parameters in conversation.startup]
    pinned = None

    def take_turn(client, *steps, cuts=()):
        others = [other for other in clients if other is not client]
        holders = [other for other in others if other.needs_its_backend or other is pinned]
        if len(holders) == BACKENDS:
            next(holder for holder in holders if holder is not pinned).settle()
        client.exchange(*steps, cuts=cuts)

    for turn in conversation.turns:
        take_turn(clients[turn.client], *turn.steps, cuts=turn.cuts)
        pinned = clients[turn.client] if turn.pins else pinned
    for client in clients:
        take_turn(client, SYNC, frontend.query(LOOKS[0]))
