import pytest

from pgbaton.actors.topology.settings import General
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.console.access import privilege_of
from pgbaton.admin.loader.source import load_settings

RULES = profile_of(General()).console
ELSEWHERE = "192.0.2.1"


@pytest.mark.parametrize("peer", [None, "127.0.0.1", "::1", "::ffff:127.0.0.1"])
def test_default_password_works_locally(peer):
    assert privilege_of(General(), RULES, "admin", "admin", peer) == "admin"


@pytest.mark.parametrize("peer", [ELSEWHERE, f"::ffff:{ELSEWHERE}", ""])
def test_default_password_fails_elsewhere(peer):
    assert privilege_of(General(), RULES, "admin", "admin", peer) is None


def test_each_login_has_its_own_password():
    general = General(admin_password="één", stats_username="watcher", stats_password="two")
    assert privilege_of(general, RULES, "admin", "één", ELSEWHERE) == "admin"
    assert privilege_of(general, RULES, "watcher", "two", ELSEWHERE) == "stats"
    assert privilege_of(general, RULES, "admin", "two", ELSEWHERE) is None
    assert privilege_of(general, RULES, "stranger", "", None) is None


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("general: {stats_username: a}\npools: {shop: {users: []}}", "needs stats_password"),
        ("general: {stats_username: admin, stats_password: b}\npools: {}", "must differ"),
        ("pools: {pgdoorman: {users: []}}", "the console's"),
    ],
)
def test_unusable_console_settings_are_refused(tmp_path, text, problem):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(ConfigError, match=problem):
        load_settings(tmp_path / "config.yaml")
