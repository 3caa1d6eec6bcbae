"""Pool sizes, caps and timeouts that work against each other."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pgbaton.actors.topology.planner import plan
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.revision import effective_minimum, server_name
from pgbaton.actors.topology.settings import Database, Settings, User
from pgbaton.admin.config.errors import Findings, KeyPath, format_key

CAP_KEYS = {
    "user": "max_user_connections",
    "database": "max_db_connections",
    "server": "max_server_connections",
}


class _Member(NamedTuple):
    key: KeyPath
    database: Database
    user: User


def sizing_conflicts(settings: Settings) -> Findings:
    for key, _, user in _members(settings):
        if user.min_pool_size > user.pool_size:
            yield (*key, "min_pool_size"), f"expected at most pool_size ({user.pool_size})"
    for cap, size, members in _caps(settings):
        if (total := sum(member.user.min_pool_size for member in members)) > size:
            last = [member for member in members if member.user.min_pool_size][-1]
            yield (*last.key, "min_pool_size"), f"the minimums add up to {total}, more than {cap}"


def sizing_concerns(settings: Settings) -> Findings:
    for name, database in settings.pools.items():
        yield from _reserve_concerns(("pools", name), database)
    yield from _cap_concerns(settings)
    yield from _disagreements(settings)
    yield from _pool_concerns(settings)
    yield from _overflow_concerns(settings)


def _members(settings: Settings) -> Iterator[_Member]:
    for name, database in settings.pools.items():
        for index, user in enumerate(database.users):
            yield _Member(("pools", name, "users", index), database, user)


def _caps(settings: Settings) -> Iterator[tuple[str, int, list[_Member]]]:
    """Each cap's description, its size and the pools under it."""
    topology = plan(settings)
    under = defaultdict(list)
    for member in _members(settings):
        for share in topology.pools[str(member.key[1]), member.user.username].caps:
            under[share.cap].append(member)
    for address, cap in topology.caps.items():
        description = f'{CAP_KEYS[cap.kind]} ({cap.size}) of {cap.kind} "{cap.name}"'
        yield description, cap.size, under[address]


def _reserve_concerns(key: KeyPath, database: Database) -> Findings:
    cap, reserve = database.max_db_connections, database.reserve_pool_size
    if reserve and not cap:
        yield (*key, "reserve_pool_size"), "has no effect without max_db_connections"
    elif reserve * 4 > cap:
        yield (
            (*key, "reserve_pool_size"),
            f"is over 25% of max_db_connections ({cap}); "
            "the reserve is for bursts, so raise the cap instead",
        )


def _overflow_concerns(settings: Settings) -> Findings:
    general = settings.general
    for name, database in settings.pools.items():
        pools = [resolve(general, name, database, user) for user in database.users]
        pools = pools or [resolve(general, name, database)]
        waits = [each.timeouts.query_wait_timeout for each in pools if each.overflow_pool_size]
        if waits and general.overflow_pool_timeout >= max(min(waits), 1):
            yield (
                ("general", "overflow_pool_timeout"),
                f'is not below query_wait_timeout ({min(waits)} ms), so clients of "{name}" '
                "give up before its overflow opens",
            )


def _cap_concerns(settings: Settings) -> Findings:
    for cap, size, members in _caps(settings):
        total = sum(effective_minimum(member.database, member.user) for member in members)
        guaranteed = [member for member in members if member.database.min_guaranteed_pool_size]
        if total > size and guaranteed:
            yield (
                (*guaranteed[-1].key[:2], "min_guaranteed_pool_size"),
                f"the guarantees add up to {total}, more than {cap}, so each shrinks in proportion",
            )


def _disagreements(settings: Settings) -> Findings:
    """A user or a server has one cap, however many pools name it."""
    given: dict[tuple[str, str], dict[KeyPath, int]] = defaultdict(dict)
    for name, database in settings.pools.items():
        if (size := database.max_server_connections) is not None:
            setting = "max_server_connections"
            given[setting, f'server "{server_name(database)}"']["pools", name, setting] = size
    for key, _, user in _members(settings):
        for setting in ("max_user_connections", "max_user_client_connections"):
            if (size := getattr(user, setting)) is not None:
                given[setting, f'user "{user.username}"'][(*key, setting)] = size
    for (_, subject), sizes in given.items():
        if limits := [(size, format_key(key)) for key, size in sizes.items() if size]:
            lowest, source = min(limits)
            for key in (key for key, size in sizes.items() if size != lowest):
                yield key, f"{subject} has one cap, and the lowest wins: {lowest} from {source}"


def _pool_concerns(settings: Settings) -> Findings:
    pools = plan(settings).pools
    for name, database in settings.pools.items():
        key = ("pools", name)
        limits = [pools[name, user.username] for user in database.users]
        if any(each.caps for each in limits) or _caps_later_pools(settings, database):
            yield from _timeout_concerns(key, database, settings)
        elif database.min_guaranteed_pool_size:
            yield (
                (*key, "min_guaranteed_pool_size"),
                "has no effect without max_db_connections or another cap on backends",
            )
        for index, each in enumerate(limits):
            if each.min_size and each.needs_first_login:
                yield (
                    (*key, "users", index, "min_pool_size"),
                    "a SCRAM verifier alone cannot log in to PostgreSQL, "
                    "so the pool stays empty until its first client logs in",
                )


def _caps_later_pools(settings: Settings, database: Database) -> bool:
    """Whether a cap applies to the pools that start when their first client comes."""
    if not (database.auth_query or database.default_pool_size):
        return False
    general = settings.general
    return bool(
        database.max_db_connections
        or resolve(general, "", database).max_server_connections
        or general.max_user_connections
        or any(role.max_user_connections for role in settings.users.values())
    )


def _timeout_concerns(key: KeyPath, database: Database, settings: Settings) -> Findings:
    general, roles = settings.general, settings.users.values()
    resolved = resolve(general, "", database)
    wait = resolved.timeouts.query_wait_timeout
    suits_a_role = any(role.query_wait_timeout == database.reserve_pool_timeout for role in roles)
    if 0 < wait < database.reserve_pool_timeout and not suits_a_role:
        yield (
            (*key, "reserve_pool_timeout"),
            f"is longer than query_wait_timeout ({wait} ms), "
            "so clients at a full cap get a plain timeout that does not name the cap",
        )
    lifetimes = [resolve(general, "", database, user).server_lifetime for user in database.users]
    endings = {
        "idle_timeout": resolved.idle_timeout,
        "server_lifetime": min(filter(None, lifetimes), default=0),
    }
    for setting, limit in endings.items():
        if 0 < limit <= resolved.eviction_age:
            yield (
                (*key, "min_connection_lifetime"),
                f"is not shorter than {setting} ({limit} ms), "
                "so backends tend to expire before they are old enough to evict",
            )
