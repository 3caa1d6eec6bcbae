import pytest
import yaml

from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings, warnings_for

VERIFIER = f"SCRAM-SHA-256$4096:c2FsdA==${'A' * 43}=:{'A' * 43}="


def pool(names="a", user=None, **keys):
    common = {"password": "secret", "pool_size": 10, **(user or {})}
    return {"users": [{"username": name, **common} for name in names], **keys}


@pytest.fixture
def load(tmp_path):
    def load(pools, **general):
        path = tmp_path / "pgbaton.yaml"
        named = dict(zip("xy", pools, strict=False))
        path.write_text(yaml.safe_dump({"general": general, "pools": named}))
        return load_settings(path)

    return load


@pytest.mark.parametrize(
    ("pools", "general", "expected"),
    [
        ([pool(user={"min_pool_size": 11})], {}, r"at most pool_size \(10\)"),
        ([pool("ab", {"min_pool_size": 3}, max_db_connections=5)], {}, "6, more than max_db_"),
        ([pool("a", {"min_pool_size": 3})] * 2, {"max_user_connections": 5}, 'of user "a"'),
        ([pool("ab", {"min_pool_size": 3})] * 2, {"max_server_connections": 11}, "12, more than"),
    ],
)
def test_minimums_that_cannot_be_opened_are_refused(load, pools, general, expected):
    with pytest.raises(ConfigError, match=rf"yaml:\d+: pools\S+min_pool_size: .*{expected}"):
        load(pools, **general)


@pytest.mark.parametrize(
    ("pools", "expected"),
    [
        ([pool(reserve_pool_size=1)], "reserve_pool_size: has no effect"),
        ([pool(min_guaranteed_pool_size=1)], "min_guaranteed_pool_size: has no effect"),
        ([pool(max_db_connections=8, reserve_pool_size=3)], "over 25%"),
        ([pool("ab", max_db_connections=5, min_guaranteed_pool_size=3)], "add up to 6"),
        ([pool("ab", max_server_connections=5, min_guaranteed_pool_size=3)], "add up to 6"),
        ([pool(max_db_connections=5, reserve_pool_timeout="6s")], "than query_wait_timeout"),
        ([pool(max_db_connections=5, idle_timeout="30s")], "than idle_timeout"),
        ([pool(user={"overflow_pool_size": 1})], "before its overflow opens"),
        ([pool(user={"server_lifetime": "9s"}, max_db_connections=5)], "than server_lifetime"),
        ([pool(max_server_connections=n) for n in (0, 4)], "lowest wins: 4 from pools.y"),
        ([pool(user={"max_user_connections": n}) for n in (3, 4)], "wins: 3 from pools.x"),
        ([pool(user={"max_user_client_connections": n}) for n in (3, 4)], 'user "a" has one cap'),
        ([pool(user={"password": VERIFIER, "min_pool_size": 1})], "until its first client"),
    ],
)
def test_settings_that_fight_get_one_warning(load, pools, expected):
    [warning] = warnings_for(load(pools))
    assert expected in warning


@pytest.mark.parametrize(
    ("pools", "general"),
    [
        ([pool("ab", {"min_pool_size": 4}, max_db_connections=8, reserve_pool_size=2)], {}),
        ([pool("ab", min_guaranteed_pool_size=4)], {"max_server_connections": 8}),
        ([pool(max_db_connections=5, idle_timeout=0)], {"query_wait_timeout": 0}),
        ([pool(idle_timeout="1s")], {"query_wait_timeout": "1s"}),
        ([pool(overflow_pool_size=1)], {"overflow_pool_timeout": 4999}),
        ([pool(max_server_connections=4)] * 2, {"max_server_connections": 9}),
    ],
)
def test_settings_that_just_fit_get_no_warning(load, pools, general):
    assert warnings_for(load(pools, **general)) == []
