"""How much of a cap pinned sessions may hold. No eviction gets their backends back."""

from pgbaton.actors.caps.clients import ClientCounts, Key
from pgbaton.actors.limits import CAP_KEYS, CapShare, PoolLimits, is_gate, is_pool_size
from pgbaton.actors.topology.planner import Planner
from pgbaton.actors.topology.resolved import default_pin_limit
from pgbaton.actors.topology.routing import PoolKey


def pins_key(pool: PoolKey) -> Key:
    return ("pins", *pool)


def _cap_key(cap: str) -> Key:
    return ("pins under a cap", cap)


def _shares(limits: PoolLimits) -> list[CapShare]:
    return [each for each in limits.caps if not (is_pool_size(each.cap) or is_gate(each.cap))]


class CapPins:
    def __init__(self, planner: Planner) -> None:
        self.planner = planner  # Of the settings in force.
        self._counted: dict[int, list[Key]] = {}  # By session, as a reload may change its caps.

    def add(self, counts: ClientCounts, session: int, limits: PoolLimits) -> None:
        if session not in self._counted:
            self._counted[session] = [_cap_key(share.cap) for share in _shares(limits)]
            for key in self._counted[session]:
                counts.add(key, 1)

    def remove(self, counts: ClientCounts, session: int) -> None:
        for key in self._counted.pop(session, ()):
            counts.add(key, -1)

    def objection(self, counts: ClientCounts, limits: PoolLimits, by_default: bool) -> str | None:
        """The cap that has no room for another pin of this pool.

        `by_default` says that max_pinned_backends is not set, so its default applies to caps too.
        """
        pool = (limits.database, limits.user)
        for share in _shares(limits):
            cap = self.planner.topology.caps.get(share.cap)
            if cap is None or counts.total(pins_key(pool)) < share.floor:
                continue
            pinned, setting = counts.total(_cap_key(share.cap)), f"{CAP_KEYS[cap.kind]}={cap.size}"
            if not self._spares_guarantees(counts, pool, share.cap, cap.size - pinned - 1):
                return f"pins hold all of {setting} that is not guaranteed to others"
            if by_default and pinned >= default_pin_limit(cap.size):
                return f"max_pinned_backends defaults to three quarters of {setting}"
        return None

    def _spares_guarantees(self, counts: ClientCounts, pool: PoolKey, cap: str, left: int) -> bool:
        floors = {
            key: size for key, size in self.planner.floors.get(cap, {}).items() if key != pool
        }
        left -= self.planner.newcomers_floor(pool[0], cap)
        # What another pool has pinned is part of its own guarantee, but costs a read to learn.
        return left >= sum(floors.values()) or left >= sum(
            max(size - counts.total(pins_key(key)), 0) for key, size in floors.items()
        )
