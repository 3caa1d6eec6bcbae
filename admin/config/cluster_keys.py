"""Rules for the `cluster` section."""

import re
from ipaddress import AddressValueError, IPv4Address

from pgbaton.actors.runtime.workers.cluster_plan import lock_caps, lock_user
from pgbaton.actors.topology.planner import plan
from pgbaton.actors.topology.settings import Cluster, Settings
from pgbaton.admin.config.errors import Findings
from pgbaton.protocol.auth.passwords import ScramVerifier, parse_secret

_MIN_SECRET_LENGTH = 16


def cluster_conflicts(settings: Settings) -> Findings:
    if (cluster := settings.cluster) is None:
        return
    if settings.general.workers == "auto":
        yield ("general", "workers"), "expected a number, the same on every node of the cluster"
    if len(cluster.secret) < _MIN_SECRET_LENGTH:
        yield ("cluster", "secret"), f"expected at least {_MIN_SECRET_LENGTH} characters"
    if cluster.node not in cluster.nodes:
        yield ("cluster", "node"), "expected one of the names in nodes"
    yield from _node_conflicts(cluster)
    yield from _lock_conflicts(settings, cluster)


def _node_conflicts(cluster: Cluster) -> Findings:
    taken: set[tuple[str, int]] = set()
    for name, node in cluster.nodes.items():
        key = ("cluster", "nodes", name)
        if not re.fullmatch(r"[A-Za-z0-9_.-]{1,40}", name):
            yield key, "expected a name of up to 40 letters, digits, dots, dashes and underscores"
        if not _is_host_address(node.host):
            yield (*key, "host"), "expected the IPv4 address at which the other nodes reach it"
        ports = {(node.host, node.port), (node.host, node.port + 1)}
        if ports & taken:
            yield (*key, "port"), "overlaps another node's; each uses its port and the next"
        taken |= ports


def _is_host_address(text: str) -> bool:
    try:
        address = IPv4Address(text)
    except AddressValueError:
        return False
    return not (address.is_unspecified or address.is_multicast)


def _lock_conflicts(settings: Settings, cluster: Cluster) -> Findings:
    if cluster.lock_pool not in settings.pools:
        yield ("cluster", "lock_pool"), "expected one of the names in pools"
        return
    if (user := lock_user(settings, cluster)) is None:
        yield ("cluster", "lock_user"), "expected one of the users of lock_pool"
        return
    if isinstance(parse_secret(user.server_password or user.password), ScramVerifier):
        yield ("cluster", "lock_user"), "a SCRAM verifier cannot log in; set its server_password"
    caps, nodes = plan(settings).caps, len(cluster.nodes)
    for cap in (caps[address] for address in lock_caps(settings, cluster) if address in caps):
        if cap.size <= nodes:
            yield (
                ("cluster", "lock_pool"),
                f"the {nodes} nodes' lock connections would fill the {cap.kind} cap of {cap.size}",
            )
