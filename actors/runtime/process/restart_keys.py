"""The settings that a reload leaves as they are."""

from msgspec.structs import replace

from pgbaton.actors.topology.settings import Settings

# Keys of `general`, and of `web`, that a running pooler cannot change.
RESTART_KEYS = (
    "host",
    "port",
    "backlog",
    "so_reuseport",
    "run_as_user",
    "pid_file",
    "daemon_pid_file",
    "unix_socket_group",
    "unix_socket_dir",
    "unix_socket_mode",
    "workers",
    "peer_id",
    "dialect",
)
WEB_RESTART_KEYS = ("enabled", "host", "port")


def without_restart_keys(new: Settings, old: Settings) -> tuple[Settings, list[str]]:
    """What a running pooler can take of `new`, and the changed keys that it cannot."""
    waiting = []
    for name, keys in (("general", RESTART_KEYS), ("web", WEB_RESTART_KEYS)):
        section = getattr(new, name)
        kept = {key: getattr(getattr(old, name), key) for key in keys}
        waiting += [f"{name}.{key}" for key in keys if getattr(section, key) != kept[key]]
        new = replace(new, **{name: replace(section, **kept)})
    if new.cluster != old.cluster:
        waiting.append("cluster")
    return replace(new, cluster=old.cluster), waiting
