"""Which records are logged: `warn,pool=debug` and the like."""

import logging

_OFF = logging.CRITICAL + 1
_LEVELS = {
    "off": _OFF,
    "error": logging.ERROR,
    "warn": logging.WARNING,
    "warning": logging.WARNING,
    "info": logging.INFO,
    "debug": logging.DEBUG,
    "trace": logging.DEBUG,
}
MODULES = ("client", "console", "coordinator", "daemon", "io", "pool", "server", "stats", "web")
# pg_doorman's modules nest, so its pool includes its coordinator.
_DOORMAN_MODULES = {
    "pool": ("pool", "coordinator"),
    "pool::inner": ("pool",),
    "pool::pool_coordinator": ("coordinator",),
    "auth": ("client",),
    "admin": ("console",),
}


class _FilterState:
    startup = "info"
    current = "info"
    from_command_line = False
    configured: str | None = None


def log_filter() -> str:
    return _FilterState.current


def set_startup_filter(text: str | None) -> None:
    """None leaves it to `log_level`."""
    _FilterState.from_command_line, _FilterState.configured = text is not None, None
    _set_default("info" if text is None else text)


def follow_configured_filter(text: str | None) -> None:
    """Only a change counts, so that a reload does not undo the console's SET log_level."""
    if text != _FilterState.configured and not _FilterState.from_command_line:
        _FilterState.configured = text
        _set_default(text or "info")


def _set_default(text: str) -> None:
    set_log_filter(text)
    _FilterState.startup = _FilterState.current


def set_log_filter(text: str) -> None:
    """Replaces the whole filter, or raises ValueError and changes nothing."""
    _FilterState.current, levels = parse_filter(text)
    logging.getLogger("pgbaton").setLevel(levels[""])
    logging.getLogger("asyncio").setLevel(max(levels[""], logging.WARNING))
    for module in MODULES:
        logging.getLogger(f"pgbaton.{module}").setLevel(levels.get(module, logging.NOTSET))


def parse_filter(text: str) -> tuple[str, dict[str, int]]:
    """Its tidy spelling, and the levels by module. Raises ValueError."""
    text = text.strip().lower()
    if text == "default":
        text = _FilterState.startup
    rules = ["=".join(map(str.strip, rule.split("="))) for rule in text.split(",") if rule.strip()]
    if not rules:
        raise ValueError("the log filter is empty; expected a level such as info")
    levels = {"": logging.INFO}
    # The most specific name wins, whatever the order.
    for rule in sorted(rules, key=lambda rule: (rule.count("::") or 99) * ("=" in rule)):
        module, equals, level = rule.rpartition("=")
        if level not in _LEVELS:
            raise ValueError(f'unknown log level "{level}"; expected one of {", ".join(_LEVELS)}')
        levels |= dict.fromkeys(_modules_named(module) if equals else ("",), _LEVELS[level])
    return ",".join(rules), levels


def _modules_named(name: str) -> tuple[str, ...]:
    if name in ("pgbaton", "pg_doorman"):
        return ("",)
    bare = name.removeprefix("pg_doorman::")
    if bare != name and bare in _DOORMAN_MODULES:
        return _DOORMAN_MODULES[bare]
    if (bare := bare.removeprefix("pgbaton.").removeprefix("pgbaton::")) in MODULES:
        return (bare,)
    raise ValueError(f'unknown log module "{name}"; expected one of {", ".join(MODULES)}')
