"""Chooses who gives up a backend when a cap is full.

An idle backend is evicted from the pool with the highest p95: an old one at once, a young one for
a pool that has none or whose client would soon be refused. When none is on offer, busy pools
are asked to yield the next backend that comes back: at once for a pool below its floor, and
otherwise, after a wait, only where that makes shares more equal, which cannot go back and forth.
"""

from collections import Counter
from typing import Final

from pgbaton.actors import messages as m
from pgbaton.actors.caps import siblings
from pgbaton.actors.caps.state import (
    SHRINKING,
    CoordinatorState,
    RequestKey,
    WaitingRequest,
    YieldConditions,
)
from pgbaton.actors.limits import FOREVER, group_of
from pgbaton.actors.messages import Outbox

_ANY_IDLE: Final = 1
_OLD_IDLE: Final = 2
# How badly a request needs a permit, and so which idle backends it may take.
_ORDINARY: Final = 0  # Old ones.
_URGENT: Final = 1  # Young ones too, unless their pool keeps those.
_LAST_CALL: Final = 2  # Likewise, but every offer is checked.
_STARVING: Final = 3  # Any.
# Donors whose p95 is within this percentage of the highest count as tied with it.
_NEAR_TIE_PERCENT: Final = 80


def make_claims(state: CoordinatorState, now_us: int, out: Outbox) -> None:
    """Makes whatever claims the waiting requests now justify."""
    waiting = [r for r in state.requests.values() if not (r.promised or r.at_arbiter)]
    while _excess(state) > 0 and _evict(state, SHRINKING, _offers(state, "", _STARVING), out):
        pass
    workers = siblings.by_group(state)
    with_siblings = [r for r in waiting if group_of(r.pool) in workers] if workers else []
    siblings.fetch_idle(state, workers, with_siblings, out)
    waiting = [r for r in waiting if not r.promised]
    has_rivals = state.limits.kind != "pool"
    if waiting and has_rivals and _has_unasked_donor(state):
        _evict_for(state, waiting, now_us, out)
    waiting = [r for r in waiting if not r.promised]
    claimant, conditions = _yield_conditions(state, waiting if has_rivals else [], now_us, out)
    with_siblings = [r for r in with_siblings if not r.promised]
    conditions = siblings.yield_conditions(state, workers, with_siblings, now_us, out) | conditions
    ask_to_yield(state, claimant, conditions, now_us, out)


def _excess(state: CoordinatorState) -> int:
    over = max(-state.main_free, 0) + max(state.reserve_used - state.limits.reserve_size, 0)
    if not over:
        return 0
    over -= sum(permit.promised_to is not None for permit in state.permits.values())
    return over - len(state.evicting)


def _need(state: CoordinatorState, request: WaitingRequest, now_us: int) -> int:
    if state.is_starving(request):
        return _STARVING
    if request.last_call and not request.too_young:
        return _LAST_CALL
    # Only the users of one database take turns often enough for a short wait to save logins.
    has_waited = state.limits.kind != "database" or now_us >= request.since_us + request.patience_us
    has_none = has_waited and state.share_of(request.pool) == 0
    return _URGENT if has_none or request.overdue or request.last_call else _ORDINARY


def _level_to_ask(state: CoordinatorState, pool: str, claimant: str, need: int) -> int:
    """The lowest that the pool would have to give, or 0 if it is not worth asking."""
    member = state.members.get(pool)
    if member is None or not _can_give(state, pool, claimant, member.floor):
        return 0
    takes_young = need >= (_STARVING if member.keeps_young else _URGENT)
    level = _ANY_IDLE if takes_young else _OLD_IDLE
    # Offers may be stale. Only an answer can show that age is why a client is refused.
    return level if member.offer >= (_ANY_IDLE if need == _LAST_CALL else level) else 0


def _offers(state: CoordinatorState, claimant: str, need: int) -> dict[str, int]:
    return {
        pool: level
        for pool, member in state.members.items()
        if member.offer and (level := _level_to_ask(state, pool, claimant, need))
    }


def awaits_donor(state: CoordinatorState, request: WaitingRequest, now_us: int) -> bool:
    """One that has yet to answer another claim, and may then have a backend for this request."""
    need = _need(state, request, now_us)
    return state.limits.kind != "pool" and any(
        _level_to_ask(state, donor, request.pool, need) for donor, _ in state.evicting.values()
    )


def _has_unasked_donor(state: CoordinatorState) -> bool:
    asked = {donor for donor, _ in state.evicting.values()}
    return not asked.issuperset(_offers(state, "", _STARVING))


def _evict_for(
    state: CoordinatorState, waiting: list[WaitingRequest], now_us: int, out: Outbox
) -> None:
    unmet: set[int] = set()  # Pools that hold nothing have the same donors, so one tries for all.
    for request in sorted(waiting, key=state.turn):
        need, has_none = _need(state, request, now_us), state.share_of(request.pool) == 0
        if has_none and need in unmet:
            continue
        if not _evict(state, request.key, _offers(state, request.pool, need), out):
            if not _has_unasked_donor(state):
                return
            if has_none:
                unmet.add(need)


def _can_give(state: CoordinatorState, pool: str, claimant: str, floor: int) -> bool:
    is_rival = not claimant or group_of(pool) != group_of(claimant)
    return is_rival and state.share_of(pool) > floor


def _keep(state: CoordinatorState, pool: str, floor: int) -> int:
    """The part of its group's floor that other workers' pools do not hold."""
    return max(floor - (state.share_of(pool) - state.members[pool].share), 0)


def _evict(
    state: CoordinatorState, claimant: RequestKey, offers: dict[str, int], out: Outbox
) -> bool:
    asked = {donor for donor, _ in state.evicting.values()}
    # A user whose last spare backend has been asked for, in any worker, has no more to give.
    claimed = Counter(group_of(donor) for donor, _ in state.evicting.values())
    donors = [
        (pool, state.members[pool])
        for pool in offers
        if state.share_of(pool) - claimed[group_of(pool)] > state.members[pool].floor
    ]
    if not donors:
        return False
    highest_us = max(member.p95_us for _, member in donors)
    tied = [each for each in donors if each[1].p95_us * 100 >= highest_us * _NEAR_TIE_PERCENT]
    pool, member = max(tied, key=lambda each: state.share_of(each[0]) - each[1].floor)
    if pool in asked:
        return False  # Its answer will say whether it has more.
    state.claims_made += 1
    state.evicting[state.claims_made] = (pool, claimant)
    state.set_promised(claimant, True)
    keep = _keep(state, pool, member.floor)
    out.append(m.Evict(pool, state.address, state.claims_made, keep, offers[pool]))
    return True


def _yield_conditions(
    state: CoordinatorState, waiting: list[WaitingRequest], now_us: int, out: Outbox
) -> tuple[RequestKey, dict[str, YieldConditions]]:
    if _excess(state) > 0:
        return SHRINKING, _donors(state, "", 0, 0)
    entitled = [r for r in waiting if state.is_starving(r) or now_us >= r.since_us + r.patience_us]
    next_us = min(
        (r.since_us + r.patience_us for r in waiting if r.since_us + r.patience_us > now_us),
        default=FOREVER,
    )
    state.wake_at(next_us, out)
    if not entitled:
        return SHRINKING, {}
    poorest = min(
        entitled, key=lambda r: (not state.is_starving(r), state.share_of(r.pool), r.since_us)
    )
    if state.is_starving(poorest):
        return poorest.key, _donors(state, poorest.pool, 0, 0)
    share = state.share_of(poorest.pool)
    conditions = _donors(state, poorest.pool, share + 1, 0)
    if share == 0:
        # With more busy pools than permits they take turns, each as long as the wait for it.
        conditions = _donors(state, poorest.pool, 0, poorest.patience_us) | conditions
    return poorest.key, conditions


def _donors(
    state: CoordinatorState, claimant: str, keep: int, min_age_us: int
) -> dict[str, YieldConditions]:
    floors = ((pool, member, max(member.floor, keep)) for pool, member in state.members.items())
    return {
        pool: (_keep(state, pool, floor), min_age_us, "", None)
        for pool, member, floor in floors
        if member.permits > member.leaving
        and _can_give(state, pool, claimant, floor + member.coming)
    }


def ask_to_yield(
    state: CoordinatorState,
    claimant: RequestKey,
    conditions: dict[str, YieldConditions],
    now_us: int,
    out: Outbox,
) -> None:
    """Tells each pool only what has changed for it."""
    for pool in state.yield_conditions:
        if pool not in conditions:
            del state.yield_claims[pool]
            out.append(m.Yield(pool, state.address, 0, 0, 0))
    for pool, own in conditions.items():
        if state.yield_conditions.get(pool) != own:
            state.claims_made += 1
            state.yield_claims[pool] = state.claims_made
            ago_us = None if own[3] is None else now_us - own[3]
            out.append(m.Yield(pool, state.address, state.claims_made, *own[:3], ago_us))
    state.yield_for, state.yield_conditions = claimant, conditions


def evicted(state: CoordinatorState, answer: m.Evicted) -> None:
    state.evictions += 1
    state.shares = {}
    if answer.claim in state.evicting:
        claimant = state.evicting.pop(answer.claim)[1]
    else:
        # If it crossed a newer claim, that one still stands at the pool.
        if state.yield_claims.get(answer.pool) == answer.claim:
            del state.yield_conditions[answer.pool], state.yield_claims[answer.pool]
        claimant = (
            siblings.request_of(state, answer.recipient) if answer.recipient else state.yield_for
        )
        request = state.requests.get(claimant)
        if request is None or request.promised:
            claimant = SHRINKING  # Two pools yielded at once; it goes to whoever is next.
    permit = state.permits[answer.permit]
    permit.promised_to = claimant
    state.members[permit.pool].leaving += 1
    state.set_promised(claimant, True)


def declined(state: CoordinatorState, answer: m.EvictDeclined) -> None:
    if claim := state.evicting.pop(answer.claim, None):
        state.set_promised(claim[1], False)
        if (request := state.requests.get(claim[1])) and request.last_call:
            request.too_young |= answer.level == _ANY_IDLE
    if member := state.members.get(answer.pool):
        member.offer = answer.level
