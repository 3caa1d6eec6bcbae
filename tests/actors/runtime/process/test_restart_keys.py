from msgspec.structs import replace

from pgbaton.actors.runtime.process.restart_keys import (
    RESTART_KEYS,
    WEB_RESTART_KEYS,
    without_restart_keys,
)
from pgbaton.actors.topology.settings import General, Settings


def test_each_key_that_waits_for_a_restart_is_named_once():
    old = Settings(general=General(), pools={})
    new = replace(
        old,
        general=replace(old.general, **dict.fromkeys(RESTART_KEYS, "changed")),
        web=replace(old.web, **dict.fromkeys(WEB_RESTART_KEYS, "changed")),
    )
    kept, waiting = without_restart_keys(new, old)
    assert kept == old
    assert "general.dialect" in waiting
    assert len(waiting) == len(set(waiting))
