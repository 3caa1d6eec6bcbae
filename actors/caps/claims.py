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
from pgbaton.actors.caps.state import SHRINKING, CoordinatorState, RequestKey, Terms, WaitingRequest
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


def press(books: CoordinatorState, now_us: int, out: Outbox) -> None:
    """Makes whatever claims the waiting requests now justify."""
    waiting = [r for r in books.requests.values() if not (r.promised or r.at_arbiter)]
    while _excess(books) > 0 and _evict(books, SHRINKING, _offers(books, "", _STARVING), out):
        pass
    workers = siblings.by_group(books)
    with_siblings = [r for r in waiting if group_of(r.pool) in workers] if workers else []
    siblings.fetch_idle(books, workers, with_siblings, out)
    waiting = [r for r in waiting if not r.promised]
    has_rivals = books.limits.kind != "pool"
    if waiting and has_rivals and _has_unasked_donor(books):
        _evict_for(books, waiting, now_us, out)
    waiting = [r for r in waiting if not r.promised]
    claimant, terms = _yield_conditions(books, waiting if has_rivals else [], now_us, out)
    with_siblings = [r for r in with_siblings if not r.promised]
    terms = siblings.yield_conditions(books, workers, with_siblings, now_us, out) | terms
    ask_to_yield(books, claimant, terms, now_us, out)


def _excess(books: CoordinatorState) -> int:
    over = max(-books.main_free, 0) + max(books.reserve_used - books.limits.reserve_size, 0)
    if not over:
        return 0
    over -= sum(permit.promised_to is not None for permit in books.permits.values())
    return over - len(books.evicting)


def _need(books: CoordinatorState, request: WaitingRequest, now_us: int) -> int:
    if books.is_starving(request):
        return _STARVING
    if request.last_call and not request.too_young:
        return _LAST_CALL
    # Only the users of one database take turns often enough for a short wait to save logins.
    has_waited = books.limits.kind != "database" or now_us >= request.since_us + request.patience_us
    has_none = has_waited and books.share_of(request.pool) == 0
    return _URGENT if has_none or request.overdue or request.last_call else _ORDINARY


def _level_to_ask(books: CoordinatorState, pool: str, claimant: str, need: int) -> int:
    """The lowest that the pool would have to give, or 0 if it is not worth asking."""
    member = books.members.get(pool)
    if member is None or not _can_give(books, pool, claimant, member.floor):
        return 0
    takes_young = need >= (_STARVING if member.keeps_young else _URGENT)
    level = _ANY_IDLE if takes_young else _OLD_IDLE
    # Offers may be stale. Only an answer can show that age is why a client is refused.
    return level if member.offer >= (_ANY_IDLE if need == _LAST_CALL else level) else 0


def _offers(books: CoordinatorState, claimant: str, need: int) -> dict[str, int]:
    return {
        pool: level
        for pool, member in books.members.items()
        if member.offer and (level := _level_to_ask(books, pool, claimant, need))
    }


def awaits_donor(books: CoordinatorState, request: WaitingRequest, now_us: int) -> bool:
    """One that has yet to answer another claim, and may then have a backend for this request."""
    need = _need(books, request, now_us)
    return books.limits.kind != "pool" and any(
        _level_to_ask(books, donor, request.pool, need) for donor, _ in books.evicting.values()
    )


def _has_unasked_donor(books: CoordinatorState) -> bool:
    asked = {donor for donor, _ in books.evicting.values()}
    return not asked.issuperset(_offers(books, "", _STARVING))


def _evict_for(
    books: CoordinatorState, waiting: list[WaitingRequest], now_us: int, out: Outbox
) -> None:
    unmet: set[int] = set()  # Pools that hold nothing have the same donors, so one tries for all.
    for request in sorted(waiting, key=books.turn):
        need, has_none = _need(books, request, now_us), books.share_of(request.pool) == 0
        if has_none and need in unmet:
            continue
        if not _evict(books, request.key, _offers(books, request.pool, need), out):
            if not _has_unasked_donor(books):
                return
            if has_none:
                unmet.add(need)


def _can_give(books: CoordinatorState, pool: str, claimant: str, floor: int) -> bool:
    is_rival = not claimant or group_of(pool) != group_of(claimant)
    return is_rival and books.share_of(pool) > floor


def _keep(books: CoordinatorState, pool: str, floor: int) -> int:
    """The part of its party's floor that other workers' pools do not hold."""
    return max(floor - (books.share_of(pool) - books.members[pool].share), 0)


def _evict(
    books: CoordinatorState, claimant: RequestKey, offers: dict[str, int], out: Outbox
) -> bool:
    asked = {donor for donor, _ in books.evicting.values()}
    # A user whose last spare backend has been asked for, in any worker, has no more to give.
    claimed = Counter(group_of(donor) for donor, _ in books.evicting.values())
    donors = [
        (pool, books.members[pool])
        for pool in offers
        if books.share_of(pool) - claimed[group_of(pool)] > books.members[pool].floor
    ]
    if not donors:
        return False
    highest_us = max(member.p95_us for _, member in donors)
    tied = [each for each in donors if each[1].p95_us * 100 >= highest_us * _NEAR_TIE_PERCENT]
    pool, member = max(tied, key=lambda each: books.share_of(each[0]) - each[1].floor)
    if pool in asked:
        return False  # Its answer will say whether it has more.
    books.claims_made += 1
    books.evicting[books.claims_made] = (pool, claimant)
    books.set_promised(claimant, True)
    keep = _keep(books, pool, member.floor)
    out.append(m.Evict(pool, books.address, books.claims_made, keep, offers[pool]))
    return True


def _yield_conditions(
    books: CoordinatorState, waiting: list[WaitingRequest], now_us: int, out: Outbox
) -> tuple[RequestKey, dict[str, Terms]]:
    if _excess(books) > 0:
        return SHRINKING, _donors(books, "", 0, 0)
    entitled = [r for r in waiting if books.is_starving(r) or now_us >= r.since_us + r.patience_us]
    next_us = min(
        (r.since_us + r.patience_us for r in waiting if r.since_us + r.patience_us > now_us),
        default=FOREVER,
    )
    books.wake_at(next_us, out)
    if not entitled:
        return SHRINKING, {}
    poorest = min(
        entitled, key=lambda r: (not books.is_starving(r), books.share_of(r.pool), r.since_us)
    )
    if books.is_starving(poorest):
        return poorest.key, _donors(books, poorest.pool, 0, 0)
    share = books.share_of(poorest.pool)
    terms = _donors(books, poorest.pool, share + 1, 0)
    if share == 0:
        # With more busy pools than permits they take turns, each as long as the wait for it.
        terms = _donors(books, poorest.pool, 0, poorest.patience_us) | terms
    return poorest.key, terms


def _donors(books: CoordinatorState, claimant: str, keep: int, min_age_us: int) -> dict[str, Terms]:
    floors = ((pool, member, max(member.floor, keep)) for pool, member in books.members.items())
    return {
        pool: (_keep(books, pool, floor), min_age_us, "", None)
        for pool, member, floor in floors
        if member.permits > member.leaving
        and _can_give(books, pool, claimant, floor + member.coming)
    }


def ask_to_yield(
    books: CoordinatorState, claimant: RequestKey, terms: dict[str, Terms], now_us: int, out: Outbox
) -> None:
    """Tells each pool only what has changed for it."""
    for pool in books.yield_conditions:
        if pool not in terms:
            del books.yield_claims[pool]
            out.append(m.Yield(pool, books.address, 0, 0, 0))
    for pool, own in terms.items():
        if books.yield_conditions.get(pool) != own:
            books.claims_made += 1
            books.yield_claims[pool] = books.claims_made
            ago_us = None if own[3] is None else now_us - own[3]
            out.append(m.Yield(pool, books.address, books.claims_made, *own[:3], ago_us))
    books.yield_for, books.yield_conditions = claimant, terms


def evicted(books: CoordinatorState, answer: m.Evicted) -> None:
    books.evictions += 1
    books.shares = {}
    if answer.claim in books.evicting:
        claimant = books.evicting.pop(answer.claim)[1]
    else:
        # If it crossed a newer claim, that one still stands at the pool.
        if books.yield_claims.get(answer.pool) == answer.claim:
            del books.yield_conditions[answer.pool], books.yield_claims[answer.pool]
        claimant = (
            siblings.request_of(books, answer.recipient) if answer.recipient else books.yield_for
        )
        request = books.requests.get(claimant)
        if request is None or request.promised:
            claimant = SHRINKING  # Two pools yielded at once; it goes to whoever is next.
    permit = books.permits[answer.permit]
    permit.promised_to = claimant
    books.members[permit.pool].leaving += 1
    books.set_promised(claimant, True)


def declined(books: CoordinatorState, answer: m.EvictDeclined) -> None:
    if claim := books.evicting.pop(answer.claim, None):
        books.set_promised(claim[1], False)
        if (request := books.requests.get(claim[1])) and request.last_call:
            request.too_young |= answer.level == _ANY_IDLE
    if member := books.members.get(answer.pool):
        member.offer = answer.level
