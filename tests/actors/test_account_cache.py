"""How long lookups are remembered, on virtual time."""

import asyncio
from collections import Counter

from pgbaton.actors.runtime.auth_query import cache
from pgbaton.actors.runtime.auth_query.accounts import account_in
from pgbaton.actors.settings import AuthQuery


class Scene:
    def __init__(self):
        self.now, self.fetched = 0, []
        config = AuthQuery(query="$1", user="lookup")
        self.cache = cache.AccountCache(config, self.fetch, Counter(), lambda: self.now)

    async def fetch(self, name):
        self.fetched.append(name)
        return account_in(name, {"passwd": "md5" + "0" * 32 if name == "known" else None})

    def lookups_at(self, now, *names):
        async def ask():
            await asyncio.gather(*map(self.cache.get, names))

        self.now, self.fetched = now, []
        asyncio.run(ask())
        return self.fetched


def test_simultaneous_logins_share_a_lookup_that_lasts_for_its_own_ttl():
    scene = Scene()
    assert scene.lookups_at(0, "known", "known", "other") == ["known", "other"]
    assert scene.lookups_at(29, "known", "other") == []
    assert scene.lookups_at(30, "known", "other") == ["other"]
    assert scene.lookups_at(3600, "known") == ["known"]


def test_failed_logins_cause_one_lookup_for_each_interval():
    scene = Scene()
    scene.lookups_at(0, "known")
    assert not scene.cache.doubt("known")
    assert scene.lookups_at(0.9, "known") == []
    assert scene.lookups_at(1, "known") == ["known"]
    assert scene.lookups_at(5, "known") == []


def test_unknown_names_are_bounded_and_push_no_user_out(monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    scene = Scene()
    scene.lookups_at(0, "known", *"abcde")
    assert len(scene.cache) == 3
    assert scene.lookups_at(1, "known") == []
