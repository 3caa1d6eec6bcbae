"""What every process of a node knows about its cluster. It holds no secret."""

import hmac

from msgspec import Struct, field

from pgbaton.actors.limits import CapLimits
from pgbaton.actors.topology.planner import cap_address
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.revision import server_name
from pgbaton.actors.topology.settings import Cluster, Settings, User

# Beyond a login under way: one interval between heartbeats, and the time that closing takes.
_SHEDDING_US = 1_000_000


class Rules(Struct, frozen=True):
    """Permits are safe only between nodes that agree on all of these."""

    valid_us: int = field(name="lease_us")  # As every release sends it.
    margin_us: int
    static_share: int
    workers: int

    @property
    def lock_valid_us(self) -> int:
        """How long a leader may act after it last asked PostgreSQL about its lock."""
        return self.valid_us // 2


class ClusterPlan(Struct, frozen=True):
    nodes: dict[str, tuple[str, int]]  # The address and port of each one's Thespian admin.
    rules: Rules
    lock_caps: tuple[str, ...]  # The caps that count every node's lock connection.

    def hub_of(self, node: str) -> tuple[str, int]:
        host, port = self.nodes[node]
        return host, port + 1


def lock_user(settings: Settings, cluster: Cluster) -> User | None:
    database = settings.pools.get(cluster.lock_pool)
    users = database.users if database else ()
    return next((user for user in users if user.username == cluster.lock_user), None)


def lock_caps(settings: Settings, cluster: Cluster) -> tuple[str, ...]:
    """Named whether or not they are set, since a reload may set them."""
    caps = (
        CapLimits(kind="database", name=cluster.lock_pool, size=0),
        CapLimits(kind="user", name=cluster.lock_user, size=0),
        CapLimits(kind="server", name=server_name(settings.pools[cluster.lock_pool]), size=0),
    )
    return tuple(map(cap_address, caps))


def plan_cluster(settings: Settings, workers: int) -> ClusterPlan | None:
    if (cluster := settings.cluster) is None:
        return None
    general, valid_us = settings.general, cluster.lease * 1000
    login_ms = max(resolve(general, *entry).connect_timeout for entry in settings.pools.items())
    margin_us = login_ms * 1000 + _SHEDDING_US + valid_us // 100
    return ClusterPlan(
        {name: (node.host, node.port) for name, node in cluster.nodes.items()},
        Rules(valid_us, margin_us, cluster.static_share, workers),
        lock_caps(settings, cluster),
    )


def key_for(cluster: Cluster, purpose: str) -> bytes:
    return hmac.digest(cluster.secret.encode(), f"pgbaton {purpose}".encode(), "sha256")
