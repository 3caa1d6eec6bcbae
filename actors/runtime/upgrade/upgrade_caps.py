"""Shares pool sizes and caps between the generations of an upgrade, following demand."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy.client import client_of
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.upgrade.usage_files import Usage, Want
from pgbaton.actors.topology.endpoints import server_of

_SPARE_AFTER_US = 30_000  # Idle for less than this, a backend is only between transactions.
_TURN_US = 100_000  # With more busy pools than room they take turns, about this long each.
# A claim holds a slot of the burst gate, so it steps aside now and then.
_CLAIM_US = 500_000


def _same_cap(name: str) -> str:
    """Usage files have each server as its pool spells it, and several spellings may be one cap."""
    kind, _, server = name.partition("/")
    if kind != "server":
        return name
    hosts, _, port = server.rpartition(":")
    return f"server/{server_of(hosts, int(port))}"


@dataclass(eq=False)
class _Claim:
    pool: PoolRuntime
    since_us: int
    granted: bool = False
    answered: asyncio.Event = field(default_factory=asyncio.Event)


class UpgradeCaps:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._claims: list[_Claim] = []
        self._recalled_us = 0

    async def claim(self, pool: PoolRuntime) -> bool:
        """Whether a backend may be opened. It is counted in `pool.connecting` already."""
        claim = _Claim(pool, now_us())
        self._claims.append(claim)
        try:
            await claim.answered.wait()
        finally:
            self._claims.remove(claim)
        return claim.granted

    def has_claims(self) -> bool:
        return bool(self._claims)

    def grant_all(self) -> None:
        for claim in self._claims:
            claim.granted = True
            claim.answered.set()

    def _caps(self, pool: PoolRuntime) -> dict[str, int]:
        """By their names in usage files, which every release must write alike."""
        limits, known = pool.view.limits, self._runtime.registry.caps
        server = f"{pool.database.server_host}:{pool.database.server_port}"
        sizes = {
            f"{cap.kind}/{server if cap.kind == 'server' else cap.name}": cap.size
            + cap.reserve_size
            for cap in (known[share.cap] for share in limits.caps if share.cap in known)
            if cap.kind not in ("pool", "gate")
        }
        return sizes | {f"pool/{pool.label}": limits.size + limits.overflow_size}

    def held(self) -> Counter[str]:
        found: Counter[str] = Counter()
        unplaced = Counter(claim.pool for claim in self._claims if not claim.granted)
        for pool in self._runtime.pools.values():
            if count := len(pool.backends) + pool.connecting - unplaced[pool]:
                found.update(dict.fromkeys(self._caps(pool), count))
        return found

    def settle(self, others: list[Usage]) -> list[Want]:
        """Answers claims, oldest first, and returns those that wait. Needs the files' lock."""
        waiting = [claim for claim in self._claims if not claim.answered.is_set()]
        if not waiting:
            return []
        taken: Counter[str] = Counter()
        for held in (self.held(), *(usage.held for usage in others)):
            for cap, count in held.items():
                taken[_same_cap(cap)] += count
        rivals = [want for usage in others for want in usage.wants]
        wants = []
        for claim in waiting:
            pool, caps = claim.pool, self._caps(claim.pool)
            mine = (len(pool.backends), claim.since_us)
            ahead = Counter(_same_cap(w.cap) for w in rivals if (w.held, w.since_us) < mine)
            full = [
                cap
                for cap, size in caps.items()
                if taken[_same_cap(cap)] + ahead[_same_cap(cap)] >= size
            ]
            if not full:
                claim.granted = True
                taken.update(map(_same_cap, caps))
            elif pool.view.waiters and now_us() < claim.since_us + _CLAIM_US:
                wants.append(Want(full[0], pool.label, *mine))
                continue
            claim.answered.set()
        return wants

    def make_room(self, own: list[Want], others: list[Want]) -> None:
        """Closes backends that somebody needs more."""
        if not (own or others):
            return
        pools = [pool for pool in self._runtime.pools.values() if pool.backends]
        holders = [(pool, set(map(_same_cap, self._caps(pool)))) for pool in pools]
        coming: Counter[str] = Counter()
        for pool, caps in holders:
            coming.update(dict.fromkeys(caps, pool.view.closing))
        for want in sorted([*own, *others], key=lambda want: (want.held, want.since_us)):
            cap = _same_cap(want.cap)
            coming[cap] -= 1
            if coming[cap] < 0:
                asker = want.pool if want in own else None
                donors = [s for s, caps in holders if cap in caps and s.label != asker]
                donors.sort(key=lambda pool: -pool.view.open_count())
                any(self._give(pool, want) for pool in donors)

    def _give(self, pool: PoolRuntime, want: Want) -> bool:
        view, now = pool.view, now_us()
        starving = not want.held and now >= want.since_us + _TURN_US
        owed = starving or view.open_count() > want.held + 1
        if view.idle and (owed or now >= view.idle[0].since_us + _SPARE_AFTER_US):
            self._runtime.system.tell(m.CloseIdle(pool.address, view.idle[0].number))
            return True
        if not owed or now < self._recalled_us + _SPARE_AFTER_US:
            return False
        for backend in pool.backends.values():
            client = client_of(backend)
            if client and client.shares and not (client.pins or backend.state.in_doubt):
                backend.state.in_doubt = True  # So it is closed when its transaction ends.
                self._recalled_us = now
                return True
        return False
