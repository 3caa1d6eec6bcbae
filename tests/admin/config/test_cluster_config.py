from pathlib import Path

import pytest

from pgbaton.actors.runtime.process.restart_keys import without_restart_keys
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings

EXAMPLE = (Path(__file__).parents[3] / "deploy/examples/cluster.yaml").read_text()
SECRET = "change-me-to-random-text"
VERIFIER = f"SCRAM-SHA-256$4096:c2FsdA==${'A' * 43}=:{'A' * 43}="


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "pgbaton.yaml").write_text(text)
        return load_settings(tmp_path / "pgbaton.yaml")

    return load


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (f"  secret: {SECRET}\n", "", "secret"),
        (SECRET, "short", "at least 16 characters"),
        ("node: a", "node: d", "one of the names in nodes"),
        ("    c:", "    c/d:", "letters, digits"),
        ("10.0.0.12", "0.0.0.0", "IPv4 address"),
        ("10.0.0.12", "pooler.example", "IPv4 address"),
        ("10.0.0.12", "10.0.0.11, port: 6434", "overlaps"),
        ("workers: 2", "workers: auto", "the same on every node"),
        ("lock_pool: shop", "lock_pool: other", "one of the names in pools"),
        ("lock_user: app", "lock_user: other", "one of the users"),
        ("password: change-me", f"password: {VERIFIER}", "cannot log in"),
        ("max_db_connections: 60", "max_db_connections: 3", "would fill the database cap"),
    ],
)
def test_an_unfit_cluster_is_refused(load, old, new, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load(EXAMPLE.replace(old, new))


def test_the_secret_is_not_shown(load):
    assert SECRET not in repr(load(EXAMPLE))


def test_a_change_to_the_cluster_waits_for_a_restart(load):
    old, new = load(EXAMPLE), load(EXAMPLE.replace("static_share: 4", "static_share: 5"))
    assert without_restart_keys(new, old) == (old, ["cluster"])
