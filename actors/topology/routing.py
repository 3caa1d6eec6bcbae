"""Which databases clients may name, and which pool a user gets in each."""

from collections.abc import Collection

from pgbaton.actors.topology.settings import Database, General, Overrides, Role, Settings, User

PoolKey = tuple[str, str]  # (database, user)
WILDCARD = "*"
NO_DATABASE = "3D000"  # The SQLSTATE.
# In a set of names: the whole pooler, with the databases that a reload has yet to add.
EVERY = ""
# PostgreSQL cuts longer names short, so they would be other names for one database or role.
MAX_NAME_BYTES = 63
_NO_ROLE = Role()


def fits(name: str) -> bool:
    return len(name.encode(errors="replace")) <= MAX_NAME_BYTES


def wildcard_of(settings: Settings) -> Database | None:
    """The entry for unlisted names. Without `default_pool_size`, "*" is a name like any other."""
    database = settings.pools.get(WILDCARD)
    return database if database and database.default_pool_size else None


def database_for(settings: Settings, name: str) -> Database | None:
    """The entry that serves `name`: its own, or else the wildcard."""
    return settings.pools.get(name) or (wildcard_of(settings) if fits(name) else None)


def entry_of(settings: Settings, name: str) -> Database:
    """For a name that is known to be served."""
    return settings.pools[entry_name(settings, name)]


def is_automatic(settings: Settings, name: str) -> bool:
    """Whether `name` is a database only thanks to the wildcard."""
    return entry_name(settings, name) == WILDCARD and fits(name) and bool(wildcard_of(settings))


def entry_name(settings: Settings, name: str) -> str:
    return name if name in settings.pools else WILDCARD


def named_databases(settings: Settings) -> dict[str, Database]:
    """The entries of `pools`, less the wildcard."""
    return {name: each for name, each in settings.pools.items() if not is_automatic(settings, name)}


def is_among(settings: Settings, name: str, names: Collection[str]) -> bool:
    """In `names`, the wildcard stands for every database that is made from it."""
    return name in names or EVERY in names or (WILDCARD in names and is_automatic(settings, name))


def still_served(settings: Settings, names: Collection[str]) -> frozenset[str]:
    """Without the databases that a reload has removed."""
    return frozenset(name for name in names if name == EVERY or database_for(settings, name))


def is_shared(database: Database, role: str) -> bool:
    """Whether clients of any name get the pool of `role`."""
    lookup = database.auth_query
    shared_role = database.server_username or (lookup.server_user if lookup else None)
    return role == shared_role


def ignores_names(general: General) -> bool:
    return general.auth_type == "any" and general.pg_hba is None


def password_of(settings: Settings, name: str) -> str | None:
    return settings.users.get(name, _NO_ROLE).password


def standing_users(settings: Settings, database: Database) -> tuple[User, ...]:
    """The users of the pools that a named database has from the start."""
    forced = database.server_username
    if forced is None or database.default_pool_size is None:
        return database.users
    return (*database.users, _default_user(settings, database, forced, database.default_pool_size))


def template_for(settings: Settings, key: PoolKey) -> User | None:
    """The user of a pool that may be started at run time, if the settings allow one for `key`."""
    database, name = database_for(settings, key[0]), key[1]
    if database is None:
        return None
    if database.default_pool_size is not None:
        if database.server_username not in (None, name):
            return None
        return _default_user(settings, database, name, database.default_pool_size)
    lookup = database.auth_query
    if lookup is None or lookup.server_user not in (None, name):
        return None
    return _with_role(
        settings.users.get(name, _NO_ROLE),
        username=name,
        password="",
        pool_size=lookup.pool_size,
        min_pool_size=lookup.min_pool_size,
        server_username=lookup.server_user,
        server_password=lookup.server_password,
    )


def _default_user(settings: Settings, database: Database, name: str, size: int) -> User:
    role = settings.users.get(name, _NO_ROLE)
    forced = database.server_username is not None
    return _with_role(
        role,
        username=name,
        # No client is checked against the pool of a forced role.
        password="" if forced else role.password or "",
        pool_size=size,
        min_pool_size=database.default_min_pool_size,
        server_username=database.server_username,
        server_password=(database.server_password or role.password or None) if forced else None,
    )


def _with_role(
    role: Role,
    *,
    username: str,
    password: str,
    pool_size: int,
    min_pool_size: int,
    server_username: str | None,
    server_password: str | None,
) -> User:
    size = role.pool_size or pool_size
    return User(
        username=username,
        password=password,
        pool_size=size,
        min_pool_size=min(min_pool_size, size),
        pool_mode=role.pool_mode,
        server_username=server_username,
        server_password=server_password,
        **{key: getattr(role, key) for key in Overrides.__struct_fields__},
    )
