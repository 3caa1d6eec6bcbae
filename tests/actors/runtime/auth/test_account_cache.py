"""How long lookups are remembered, on virtual time."""

import asyncio
from collections import Counter

import pytest

from pgbaton.actors.runtime.auth.auth_query import cache
from pgbaton.actors.runtime.auth.auth_query.accounts import LookupFailed, account_in
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.topology.settings import AuthQuery


class Scene:
    def __init__(self, **keys):
        self.now, self.fetched = 0, []
        config = AuthQuery(query="$1", user="lookup", **keys)
        self.failure = None
        self.cache = cache.AccountCache(config, self.fetch, Counter(), lambda: self.now)

    async def fetch(self, name):
        self.fetched.append(name)
        if self.failure:
            raise self.failure
        return account_in(name, {"passwd": "md5" + "0" * 32 if name == "known" else None})

    def lookups_at(self, now, *names, stamp=None):
        async def ask():
            await asyncio.gather(*(self.cache.get(name, stamp) for name in names))

        self.now, self.fetched = now, []
        asyncio.run(ask())
        return self.fetched


def test_simultaneous_logins_share_a_lookup_that_lasts_for_its_own_ttl():
    scene = Scene(cache_ttl=3_600_000, cache_failure_ttl=30_000)
    assert scene.lookups_at(0, "known", "known", "other") == ["known", "other"]
    assert scene.lookups_at(29, "known", "other", stamp=1) == []
    assert scene.lookups_at(30, "known", "other") == ["other"]
    assert scene.lookups_at(3600, "known") == ["known"]


def test_without_a_ttl_a_lookup_lasts_under_five_seconds_or_until_something_changes():
    scene, both = Scene(), ["known", "other"]
    scene.lookups_at(0, *both)
    assert scene.lookups_at(4, *both) == []
    assert scene.lookups_at(5, *both) == both
    assert scene.lookups_at(5, *both, stamp=1) == both


def test_a_flush_ends_one_entry_or_all_whatever_the_ttl():
    scene, both = Scene(cache_ttl=3_600_000, cache_failure_ttl=30_000), ["known", "other"]
    scene.lookups_at(0, *both)
    scene.cache.flush("known")
    assert scene.lookups_at(0, *both) == ["known"]
    scene.cache.flush(None)
    assert scene.lookups_at(0, *both) == both


def test_a_known_user_is_let_in_for_an_hour_while_the_server_is_away():
    scene = Scene()
    scene.lookups_at(0, "known")
    scene.failure = LookupFailed("away", ConnectFailed("away", transient=True))
    assert scene.lookups_at(3599, "known") == ["known"]
    with pytest.raises(LookupFailed):
        scene.lookups_at(3600, "known")
    scene.failure = LookupFailed("the query is wrong")
    with pytest.raises(LookupFailed):
        scene.lookups_at(10, "known")


def test_failed_logins_cause_one_lookup_for_each_interval():
    scene = Scene()
    scene.lookups_at(0, "known")
    assert not scene.cache.expire_early("known")
    assert scene.lookups_at(0.9, "known") == []
    assert scene.lookups_at(1, "known") == ["known"]
    assert scene.lookups_at(5, "known") == []


def test_unknown_names_are_bounded_and_push_no_user_out(monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    scene = Scene()
    scene.lookups_at(0, "known", *"abcde")
    assert len(scene.cache) == 3
    assert scene.lookups_at(1, "known") == []
