"""Hypothesis strategies for conversations between several clients and a small pool.

To add a kind of step, add its SQL to `STATEMENTS`, or a strategy of its bytes to `STEPS`.
"""

from typing import NamedTuple

from hypothesis import strategies as st

from tests.support import frontend
from tests.support.frontend import COPY_DONE, FLUSH, SYNC

CLIENTS = 3
BACKENDS = 2
SETUP = "CREATE TABLE IF NOT EXISTS generated (n int); DELETE FROM generated"
COPY_IN = "COPY generated FROM STDIN"

# Each kind is equally likely. None may wait on a lock that another client holds.
STATEMENTS = {
    "read": ["SELECT 1", "SELECT 'two', 2", "SELECT generate_series(1, 3)", ""],
    "table": [
        "INSERT INTO generated VALUES (1)",
        "SELECT count(*) FROM generated",
        "COPY (SELECT n FROM generated ORDER BY n) TO STDOUT",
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
# A custom name that a backend has once seen reads as empty there, no longer as null.
LOOK = (
    "SELECT current_setting('work_mem'), current_setting('TimeZone'),"
    " coalesce(current_setting('app.tenant', true), '')"
)
STARTUP = [{}, {"options": "-c work_mem=7MB -c app.tenant=first"}, {}]
# Only one client makes such state, which leaves a backend for the others.
PINNING_CLIENT = 1
PINNING = [
    "CREATE TEMP TABLE scratch AS SELECT 1 AS n",
    "SELECT pg_advisory_lock_shared(6)",
    "DECLARE held CURSOR WITH HOLD FOR SELECT generate_series(1, 3)",
    "PREPARE c AS SELECT 'from SQL'",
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

sql = st.one_of(*map(st.sampled_from, STATEMENTS.values()))
names = st.sampled_from(["a", "b", "", "c"])
portals = st.sampled_from(["", "a"])
values = st.sampled_from([(), (), (), (2,), (0,)])
parses = st.builds(frontend.parse, names, sql | st.just(WITH_PARAMETER))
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


def in_either_protocol(texts):
    text = st.sampled_from(texts)
    return st.builds(frontend.query, text) | st.builds(frontend.parse_and_run, st.just(""), text)


STEPS = {
    "parse": parses,
    "parse and run": st.builds(frontend.parse_and_run, names, sql),
    "run": st.builds(lambda name, values: frontend.run(name, *values), names, values),
    "portal": st.one_of(
        st.builds(frontend.bind, names, values, portals, st.booleans()),
        st.builds(frontend.execute, portals, st.integers(0, 2)),
        st.builds(frontend.describe_portal, portals),
        st.builds(frontend.close_portal, portals),
    ),
    "describe": st.builds(frontend.describe_statement, names),
    "close": st.builds(frontend.close_statement, names),
    "query": st.builds(frontend.query, sql),
    "sync or flush": st.sampled_from([SYNC, SYNC, FLUSH]),
    "copy in": copy_in(),
    "look": in_either_protocol([LOOK]),
    "use pins": in_either_protocol(USING_PINS),
}
PINNING_STEPS = STEPS | {"pin": in_either_protocol(PINNING)}


class Turn(NamedTuple):
    """One client writes `steps`, in packets that end at `cuts`, and reads what it is owed."""

    client: int
    steps: list[bytes]
    cuts: list[int]
    pins: bool = False


@st.composite
def turns(draw):
    client = draw(st.integers(0, CLIENTS - 1))
    choices = PINNING_STEPS if client == PINNING_CLIENT else STEPS
    kinds = draw(st.lists(st.sampled_from(list(choices)), min_size=1, max_size=5))
    steps = [draw(choices[kind]) for kind in kinds] + [draw(STEPS["sync or flush"])]
    cuts = draw(st.lists(st.integers(1, sum(map(len, steps)) - 1), max_size=2))
    return Turn(client, steps, cuts, "pin" in kinds)


@st.composite
def conversations(draw):
    """Clients start with some statements prepared, or most steps would be unknown names."""
    valid = st.sampled_from([*STATEMENTS["read"], *STATEMENTS["table"], WITH_PARAMETER])
    openings = []
    for client in range(CLIENTS):
        prepared = draw(st.dictionaries(names, valid))
        steps = [frontend.parse(name, text) for name, text in prepared.items()]
        openings.append(Turn(client, [*steps, SYNC], []))
    return openings + draw(st.lists(turns(), min_size=1, max_size=20))


def play(conversation, stage):
    clients = [stage.client(**parameters) for parameters in STARTUP]
    pinned = None
    for turn in conversation:
        client = clients[turn.client]
        others = [other for other in clients if other is not client]
        holders = [other for other in others if other.needs_its_backend or other is pinned]
        if len(holders) == BACKENDS:
            next(holder for holder in holders if holder is not pinned).settle()
        pinned = client if turn.pins else pinned
        client.exchange(*turn.steps, cuts=turn.cuts)
