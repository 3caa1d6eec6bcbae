"""Counts the sessions that keep their backend, against their pool's limit and its caps."""

import logging

from pgbaton.actors.messages import PinsChanged
from pgbaton.actors.runtime.proxy.client import ClientConnection

log = logging.getLogger("pgbaton.client")

UNTRACKED_PIN = "untracked state"


def set_pins(client: ClientConnection, reasons: tuple[str, ...]) -> None:
    """The session decides what becomes of a client that is over a limit."""
    if reasons == client.pins:
        return
    pool = client.pool
    with pool.client_counts.exclusive():
        exceeds = refusal(client) if reasons else None
        _count(client, reasons)
    change = f"pinned to its backend by: {', '.join(reasons)}" if reasons else "no longer pinned"
    log.info("[%s #c%d] %s", pool.label, client.number, change)
    client.system.tell(PinsChanged(client.number, reasons, exceeds or ""))


def forget(client: ClientConnection) -> None:
    if client.pins:
        _count(client, ())


def _count(client: ClientConnection, reasons: tuple[str, ...]) -> None:
    pool = client.pool
    pool.client_counts.add(pool.pins_key, bool(reasons) - bool(client.pins))
    client.pins = reasons
    if reasons:
        pool.cap_pins.add(pool.client_counts, client.number, pool.view.limits)
        pool.pinned[client.number] = reasons
    else:
        pool.cap_pins.remove(pool.client_counts, client.number)
        del pool.pinned[client.number]


def refusal(client: ClientConnection) -> str | None:
    """Why this client may not pin its backend now."""
    pool = client.pool
    if client.pins or not client.shares or pool.settings.session_state == "off":
        return None
    limit: str | None = f"max_pinned_backends={pool.settings.pin_limit}"
    whose = f" of {pool.label}"
    if pool.client_counts.total(pool.pins_key) < pool.settings.pin_limit:
        limit = pool.cap_pins.objection(
            pool.client_counts, pool.view.limits, pool.settings.has_default_pin_limit
        )
        whose = ""
    if limit is None:
        return None
    pool.pins_refused += 1
    log.warning("[%s #c%d] refused to pin its backend: %s", pool.label, client.number, limit)
    return (
        f"too many sessions{whose} keep a backend to themselves with temporary objects, "
        f"advisory locks, LISTEN, held cursors, PREPARE or a setting over 4 MB ({limit})"
    )
