"""Remembers lookups for a while, and decides when one may be repeated."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from pgbaton.actors.runtime.auth.auth_query.accounts import Account, LookupFailed
from pgbaton.actors.runtime.proxy.login_check import MAX_AGE_MS
from pgbaton.actors.topology.settings import AuthQuery

MAX_ENTRIES = 10_000
MAX_PENDING = 4096
# Without a `cache_ttl`, a user is remembered this long for when the server is away or slow.
_FALLBACK_LIFE_MS = 3_600_000
_WAIT_BEFORE_FALLBACK_S = 2.0


@dataclass
class _Entry:
    account: Account | None
    fetched_at: float
    stamp: object
    expires_early: bool = False
    flushed: bool = False  # It stays only for the SCRAM key that a client has proven.


class AccountCache:
    def __init__(
        self,
        config: AuthQuery,
        fetch: Callable[[str], Awaitable[Account | None]],
        counts: Counter[str],
        clock: Callable[[], float],
    ) -> None:
        self._config = config
        self._fetch = fetch
        self._counts = counts
        self._clock = clock
        # Apart, so that a flood of unknown names cannot push real users out.
        self._found: OrderedDict[str, _Entry] = OrderedDict()
        self._missing: OrderedDict[str, _Entry] = OrderedDict()
        self._pending: dict[str, asyncio.Task[Account | None]] = {}
        self._flushed_pending: set[str] = set()

    def __len__(self) -> int:
        return len(self._found) + len(self._missing)

    async def get(self, name: str, stamp: object = None) -> Account | None:
        """An entry made under another `stamp` is stale, unless the config gives it a life."""
        entry = self._found.get(name) or self._missing.get(name)
        if entry is not None and self._age_ms(entry) < self._life_ms(entry, stamp):
            self._counts["cache_hits"] += 1
            (self._found if entry.account else self._missing).move_to_end(name)
            return entry.account
        self._counts["cache_refetches" if entry and entry.expires_early else "cache_misses"] += 1
        if name not in self._pending:
            if len(self._pending) >= MAX_PENDING:
                raise LookupFailed(f"{MAX_PENDING} lookups are waiting already")
            task = self._pending[name] = asyncio.create_task(self._load(name, stamp))
            # Everyone who asked may have left before it fails.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        lookup = asyncio.shield(self._pending[name])
        if entry is None or not self._is_fallback(entry):
            return await lookup
        try:
            return await asyncio.wait_for(lookup, _WAIT_BEFORE_FALLBACK_S)
        except TimeoutError:
            return entry.account
        except LookupFailed as failure:
            if not failure.server_is_away:
                raise
            return entry.account

    def _is_fallback(self, entry: _Entry) -> bool:
        is_usable = entry.account is not None and not entry.flushed
        is_young = self._age_ms(entry) < _FALLBACK_LIFE_MS
        return is_usable and is_young and self._config.cache_ttl is None

    def flush(self, name: str | None) -> None:
        """Of one user, or of all."""
        for each in [*self._found, *self._missing, *self._pending] if name is None else [name]:
            self._missing.pop(each, None)
            if each in self._found:
                self._found[each].flushed = True
            if each in self._pending:
                self._flushed_pending.add(each)

    def expire_early(self, name: str) -> bool:
        """Ends an entry's life `min_interval` after its lookup. Returns whether that has passed."""
        entry = self._found.get(name)
        if entry is None:
            return name not in self._missing
        entry.expires_early = True
        due = self._age_ms(entry) >= self._config.min_interval
        self._counts["cache_rate_limited"] += not due
        return due

    def _age_ms(self, entry: _Entry) -> float:
        return (self._clock() - entry.fetched_at) * 1000

    def _life_ms(self, entry: _Entry, stamp: object) -> int:
        config = self._config
        life_ms = config.cache_ttl if entry.account else config.cache_failure_ttl
        if life_ms is None:
            life_ms = MAX_AGE_MS if entry.stamp == stamp else 0
        if entry.flushed:
            return 0
        return min(life_ms, config.min_interval) if entry.expires_early else life_ms

    async def _load(self, name: str, stamp: object) -> Account | None:
        try:
            account = await self._fetch(name)
        finally:
            del self._pending[name]
            flushed = name in self._flushed_pending
            self._flushed_pending.discard(name)
        self._missing.pop(name, None)
        before = self._found.pop(name, None)
        if account and before and before.account and before.account.secret == account.secret:
            account.credentials = before.account.credentials  # With the key a client has proven.
        if account is None and self._config.cache_failure_ttl == 0:
            return None
        entries = self._found if account else self._missing
        entries[name] = _Entry(account, self._clock(), stamp, flushed=flushed)
        if len(entries) > MAX_ENTRIES:
            entries.popitem(last=False)
        return account
