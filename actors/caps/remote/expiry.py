"""How long a holder may use its permits without hearing from the cap server.

A worker's permits expire `valid_us` after it sent the last heartbeat that came back. It then
accepts no grant, and has its pools close every backend, busy or not, beyond its static share. It
opens none, so those it keeps are exempt from server_lifetime and idle_timeout until it is heard.

The cap server takes back the permits of each holder not heard for `valid_us + margin_us`, and keeps
its static share out of every cap until it returns. A new leader awaits every holder of the cluster,
and starts only once its predecessor has certainly stopped answering. Nothing is withheld for a
worker that is known to be dead.

Only the rates of clocks have to agree, never their readings.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.limits import FOREVER, CapLimits
from pgbaton.actors.pool.state import CLOSING, CONNECTING, LEASED
from pgbaton.actors.pool.view import ReadOnlyPool
from pgbaton.actors.topology.planner import WorkerId

# A worker closes a transfer that nobody has claimed for this long.
TRANSFER_LIFE_US: Final = 1_000_000
# A permit that no holder accounts for may be a transfer's, so it rests for this long.
PLACEHOLDER_US: Final = TRANSFER_LIFE_US + 500_000


class PermitExpiry(Struct, frozen=True):
    valid_us: int = FOREVER
    # Covers a heartbeat's interval, a login under way (connect_timeout), closing, and clock drift.
    margin_us: int = 0
    # By holder: how many backends it may keep under any one cap. A cap client reads only its own.
    shares: dict[str, int] = {}


def static_share(of_node: int, worker_id: WorkerId) -> int:
    """A worker's part of its node's share."""
    return (of_node + worker_id.count - 1 - worker_id.index) // worker_id.count


def surrender(pools: Iterable[ReadOnlyPool], share: int) -> list[m.Message]:
    """Keeps up to `share` backends under each cap: spread over the pools, busy ones first."""
    closing: dict[str, list[int]] = {}
    ranked = []
    for pool in pools:
        closing[pool.address] = []
        live = [each for each in pool.backends.values() if CONNECTING <= each.phase < CLOSING]
        live.sort(key=lambda each: (each.phase != LEASED, each.phase == CONNECTING))
        ranked += [(rank, pool.address, backend) for rank, backend in enumerate(live)]
    kept: Counter[str] = Counter()
    for _, address, backend in sorted(ranked, key=lambda each: each[0]):
        if all(kept[cap] < share for cap in backend.permits):
            kept.update(backend.permits.keys())
        else:
            closing[address].append(backend.number)
    return [m.Surrender(address, tuple(numbers)) for address, numbers in closing.items()]


def without_shares(limits: CapLimits, withheld: int) -> CapLimits:
    """What is left to grant. A holder that is cut off logs nothing in, so the gate stays whole."""
    if limits.kind == "gate" or not withheld:
        return limits
    size = max(limits.size - withheld, 0)
    total = max(limits.size + limits.reserve_size - withheld, 0)
    return replace(limits, size=size, reserve_size=total - size)
