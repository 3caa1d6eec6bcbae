"""Rules for the keys of a group of poolers that forward cancel requests to each other."""

import re

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.errors import Findings

_HOST = re.compile(r"[/@][^\0]{0,91}|([\w-]{1,63}\.)*[\w-]{1,63}\.?|[\dA-Fa-f]*(:[\dA-Fa-f.]*){2,}")


def peer_conflicts(settings: Settings) -> Findings:
    if settings.general.peer_id and settings.cluster is not None:
        yield ("general", "peer_id"), "cannot be combined with `cluster`, which forwards cancels"
    for number, peer in settings.peers.items():
        if not _HOST.fullmatch(peer.host):
            expected = "one host name, IP address or socket folder of up to 92 bytes"
            yield ("peers", str(number), "host"), f"expected {expected}, without a port"


def peer_concerns(settings: Settings) -> Findings:
    if settings.peers and not settings.general.peer_id:
        yield ("peers",), "no cancel request is forwarded until general.peer_id is set"
