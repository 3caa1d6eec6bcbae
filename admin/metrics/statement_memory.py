"""What clients' prepared statements take up, for the console and the metrics."""

from collections import defaultdict
from dataclasses import dataclass

from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.base.views import ClientView, Inventory


@dataclass
class StatementMemory:
    named: int = 0
    named_bytes: int = 0
    unnamed: int = 0
    unnamed_bytes: int = 0


async def memory_by_pool(clients: list[ClientView]) -> dict[tuple[str, str], StatementMemory]:
    """By database and user; a pool without clients reads as zeros."""
    pools: dict[tuple[str, str], StatementMemory] = defaultdict(StatementMemory)
    async for client in in_slices(clients):
        memory = pools[client.database, client.user]
        memory.named += client.statements
        memory.named_bytes += client.statement_bytes
        memory.unnamed += bool(client.unnamed_bytes)
        memory.unnamed_bytes += client.unnamed_bytes
    return pools


def interned(
    inventory: Inventory, pools: dict[tuple[str, str], StatementMemory]
) -> dict[str, tuple[int, int]]:
    """Entries and bytes by kind. Named statements are shared; an unnamed one is its client's."""
    return {
        "named": (inventory.plans, inventory.plan_bytes),
        "anonymous": (
            sum(each.unnamed for each in pools.values()),
            sum(each.unnamed_bytes for each in pools.values()),
        ),
    }
