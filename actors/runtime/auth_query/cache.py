"""Remembers lookups for a while, and decides when one may be repeated."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from pgbaton.actors.runtime.auth_query.accounts import Account, LookupFailed
from pgbaton.actors.settings import AuthQuery

MAX_ENTRIES = 10_000
MAX_PENDING = 4096


@dataclass
class _Entry:
    account: Account | None
    fetched_at: float
    doubted: bool = False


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

    def __len__(self) -> int:
        return len(self._found) + len(self._missing)

    async def get(self, name: str) -> Account | None:
        entry = self._found.get(name) or self._missing.get(name)
        if entry is not None and self._age_ms(entry) < self._life_ms(entry):
            self._counts["cache_hits"] += 1
            (self._found if entry.account else self._missing).move_to_end(name)
            return entry.account
        self._counts["cache_refetches" if entry and entry.doubted else "cache_misses"] += 1
        if name not in self._pending:
            if len(self._pending) >= MAX_PENDING:
                raise LookupFailed(f"{MAX_PENDING} lookups are waiting already")
            task = self._pending[name] = asyncio.create_task(self._load(name))
            # Everyone who asked may have left before it fails.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self._pending[name])

    def doubt(self, name: str) -> bool:
        """Ends an entry's life `min_interval` after its lookup. Returns whether that has passed."""
        entry = self._found.get(name)
        if entry is None:
            return name not in self._missing
        entry.doubted = True
        due = self._age_ms(entry) >= self._config.min_interval
        self._counts["cache_rate_limited"] += not due
        return due

    def _age_ms(self, entry: _Entry) -> float:
        return (self._clock() - entry.fetched_at) * 1000

    def _life_ms(self, entry: _Entry) -> int:
        config = self._config
        if entry.account is None:
            return config.cache_failure_ttl
        return min(config.cache_ttl, config.min_interval) if entry.doubted else config.cache_ttl

    async def _load(self, name: str) -> Account | None:
        try:
            account = await self._fetch(name)
        finally:
            del self._pending[name]
        self._missing.pop(name, None)
        before = self._found.pop(name, None)
        if account and before and before.account and before.account.secret == account.secret:
            account.credentials = before.account.credentials  # With the key a client has proven.
        if account is None and not self._config.cache_failure_ttl:
            return None
        entries = self._found if account else self._missing
        entries[name] = _Entry(account, self._clock())
        if len(entries) > MAX_ENTRIES:
            entries.popitem(last=False)
        return account
