"""Following the settings change by change gives what planning them afresh would."""

import gc
import weakref
from random import Random

import pytest
from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.janitor import Janitor
from pgbaton.actors.limits import FOREVER, JANITOR, RetainLimits
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.topology.packing import pack, unpack
from pgbaton.actors.topology.planner import Planner, WorkerId
from pgbaton.actors.topology.revision import first_revision, revise, with_entry
from pgbaton.actors.topology.routing import template_for
from pgbaton.actors.topology.settings import Database, General, Role, Settings, User
from pgbaton.actors.topology.steps import finish
from tests.support.login import on_uvloop

NAMES, USERS = ["a", "b", "c", "d", "*"], ["u", "v", "w"]


def random_entry(random, name):
    pick = random.choice
    users = tuple(
        User(
            username=user,
            password="",
            pool_size=pick([2, 5]),
            min_pool_size=pick([0, 1, 2]),
            max_user_connections=pick([None, None, 0, 3, 6]),
        )
        for user in USERS[:2]
        if name != "*" and random.random() < 0.5
    )
    return Database(
        server_host=pick(["h1", "h2"]),
        max_db_connections=pick([0, 3, 8]),
        max_server_connections=pick([None, None, 0, 4, 9]),
        min_guaranteed_pool_size=pick([0, 0, 2]),
        default_pool_size=3 if name == "*" else pick([None, 3]),
        default_min_pool_size=pick([0, 2]),
        server_username=pick([None, None, None, "w"]),
        users=users,
    )


def random_change(random, settings):
    pick, name, kind = random.choice, random.choice(NAMES), random.random()
    if kind < 0.15:
        general = General(max_server_connections=pick([0, 7]), max_user_connections=pick([0, 4]))
        return replace(settings, general=general)
    if kind < 0.3:
        role = Role(
            password="x", pool_size=pick([None, 1]), max_user_connections=pick([None, 0, 2])
        )
        return replace(settings, users=settings.users | {pick(USERS): role})
    if kind < 0.45:
        return replace(settings, pools={n: e for n, e in settings.pools.items() if n != name})
    return replace(settings, pools=settings.pools | {name: random_entry(random, name)})


def planned_afresh(settings, dynamic, worker_id):
    planner = Planner(settings, worker_id)
    for key in dynamic:
        planner.add(key[0], template_for(settings, key))
    return planner.topology


@pytest.mark.parametrize("worker_id", [None, WorkerId("worker-0", 0, 2)])
def test_any_series_of_changes_ends_where_a_fresh_start_would(worker_id, seeds=25):
    for seed in range(seeds):
        random, settings = Random(seed), Settings(pools={})
        registry, told = ActorRegistry({}, 1, worker_id=worker_id), {}
        for _ in range(40):
            for _ in range(random.choice([1, 1, 4])):
                settings = random_change(random, settings)
            messages = registry.configure(settings)
            key = random.choice([*NAMES, "other"]), random.choice(USERS)
            if key not in registry.addresses and (user := template_for(settings, key)):
                messages += registry.start_pool(key, user)
            told |= {each.to: each.limits for each in messages if hasattr(each, "limits")}
            wanted = planned_afresh(settings, registry.planner.dynamic, worker_id)
            assert {key: told[at] for key, at in registry.addresses.items()} == wanted.pools, seed
            assert {cap: told[cap] for cap in wanted.caps} == wanted.caps, seed
            for cap in registry.caps_ever.keys() - wanted.caps.keys() if not worker_id else ():
                assert told[cap].size == FOREVER, seed
            assert registry.planner.revision.tallies == first_revision(settings).tallies


def entry(password="old", **keys):
    user = User(username="app", password=password, pool_size=2)
    return Database(users=(user,), min_guaranteed_pool_size=1, **keys)


def many(count, **keys):
    pools = {f"db{number}": entry(**keys) for number in range(count)}
    return Settings(general=General(max_server_connections=5000), pools=pools)


@pytest.mark.parametrize(
    ("name", "new"), [("new", entry()), ("db1", entry(max_server_connections=4000)), ("db1", None)]
)
@on_uvloop
async def test_changing_one_entry_takes_as_many_steps_among_many_as_among_few(name, new):
    def steps(count):
        runtime = Runtime()
        runtime.configure(many(count))
        before = runtime.table.revision
        made = len(list(with_entry(before, name, new)))
        return made + len(list(runtime.follow(finish(with_entry(before, name, new)))))

    assert steps(3) == steps(200)


@on_uvloop
async def test_a_login_sees_the_new_entry_before_the_reload_has_reached_it():
    runtime = Runtime()
    runtime.configure(many(3))
    table, changed = runtime.table, many(4, password="new", max_db_connections=1)
    del changed.pools["db0"]
    rest = runtime.follow(finish(revise(table.revision, changed)))
    assert table.configured_route(("db0", "app")) is None
    for name in ("db2", "db3"):
        route = table.configured_route((name, "app"))
        assert route.settings.user.password == "new"
        assert route.pools[0].view.limits.caps[0].cap == f"cap/database/{name}"
        assert runtime.system.actors[f"cap/database/{name}"].limits.size == 1
    assert table.routes["db1", "app"].settings.user.password == "old"
    finish(rest)
    assert table.routes["db1", "app"].settings.user.password == "new"
    assert len(table.routes) == 3


@on_uvloop
async def test_a_removed_pool_is_freed_without_the_garbage_collector():
    runtime = Runtime()
    runtime.configure(many(2))
    pool = weakref.ref(runtime.table.routes["db1", "app"].pools[0])
    gc.disable()
    try:
        runtime.configure(many(1))
        finish(runtime.table.forget_empty_pools())
        assert pool() is None
    finally:
        gc.enable()


def test_packed_settings_come_back_whole_and_share_unchanged_entries():
    known, sent = many(70), replace(many(70), users={"app": Role(password="x")})
    sent.pools["db69"] = entry("new")
    received = finish(unpack(pack(sent), known))
    assert (received, list(received.pools)) == (sent, list(sent.pools))
    assert received.pools["db0"] is known.pools["db0"]


def test_the_janitor_visits_many_pools_a_few_at_a_time_and_rations_closes_over_all():
    janitor, pools, out = Janitor(), tuple(map(str, range(250))), []
    limits = RetainLimits(period_us=10**6, max_closes=1, pools=pools[:-1])
    janitor.handle(m.ConfigureJanitor(JANITOR, limits), 0, out)
    janitor.handle(m.PoolsChanged(JANITOR, pools[-1:], pools[:1]), 0, out)
    visited, closed = [], []
    for now_us in range(10**6, 10**6 + 200_000, 20_000):
        janitor.handle(m.Tick(JANITOR), now_us, out := [])
        assert len(out) < 110
        closed += [each.to for each in out if isinstance(each, m.CloseExpired)]
        for pool in [each.to for each in out if isinstance(each, m.Retain)]:
            visited.append(pool)
            janitor.handle(m.BackendExpired(JANITOR, pool, 1, int(pool)), now_us, [])
    assert (visited, closed) == (list(pools[1:]), ["249"])
