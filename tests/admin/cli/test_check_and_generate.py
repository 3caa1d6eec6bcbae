import tomllib

import psycopg
import pytest
import yaml
from typer.testing import CliRunner

from pgbaton.admin.cli.commands import app
from pgbaton.admin.demo.scratch_postgres import free_port
from pgbaton.admin.loader.source import load_settings
from tests.support.pooler import pool


def pgbaton(*arguments, **environment):
    return CliRunner().invoke(
        app, list(map(str, arguments)), env=environment, catch_exceptions=False
    )


@pytest.mark.parametrize(
    ("keys", "status", "verdict"),
    [
        ({"size": 237}, 0, "ok: 237 backends fit in the 297 usable slots"),
        ({"size": 238}, 0, "warning: 238 backends are over 80%"),
        ({"size": 298}, 1, "error: 298 backends exceed"),
        ({"size": 500, "max_db_connections": 40, "reserve_pool_size": 5}, 0, "ok: 45 backends"),
        ({"size": 500, "max_server_connections": 9}, 0, "500 -> max_server_connections 9"),
        ({"size": 4}, 0, "scaling_max_parallel_creates is 2, over 1"),
        ({"server_database": "missing"}, 1, 'database "missing" does not exist'),
    ],
)
def test_check_compares_the_worst_case_with_the_server(postgres, tmp_path, keys, status, verdict):
    config = tmp_path / "pgbaton.yaml"
    config.write_text(yaml.safe_dump({"pools": {"db": pool(postgres, **keys)}}))
    done = pgbaton("check", config, "--connect")
    assert verdict in done.output
    assert done.exit_code == status


def test_check_needs_no_server_and_counts_a_shared_cap_once(tmp_path):
    entry = {
        "server_port": free_port(),
        "users": [{"username": "u", "password": "p", "pool_size": 20, "max_user_connections": 25}],
    }
    config = tmp_path / "pgbaton.yaml"
    config.write_text(yaml.safe_dump({"pools": {"a": entry, "b": entry}}))
    done = pgbaton("check", config)
    assert done.exit_code == 0
    assert "at most 25 backends" in done.output
    assert pgbaton("check", tmp_path / "missing.yaml").exit_code == 78


def test_check_counts_the_overflow(tmp_path):
    user = {"username": "u", "password": "p", "pool_size": 20, "overflow_pool_size": 5}
    config = tmp_path / "pgbaton.yaml"
    config.write_text(yaml.safe_dump({"pools": {"a": {"users": [user]}}}))
    output = pgbaton("check", config).output
    assert "at most 25 backends" in output and "pool_size 20 + overflow 5" in output


def test_a_generated_config_is_private_and_lets_an_oddly_named_role_in(postgres, pooler, tmp_path):
    role = "no: #${é}${HOME}\n😀\x7f\x85"
    postgres.sql(f"CREATE ROLE \"{role}\" LOGIN PASSWORD 'pw' IN ROLE auth_scram")
    config = tmp_path / "pgbaton.yaml"
    config.write_text("old" * 100_000)
    try:
        done = pgbaton("generate", "-so", config, PGHOST=postgres.host, PGPORT=str(postgres.port))
        assert done.exit_code == 0, done.output
        assert config.stat().st_mode & 0o777 == 0o600
        assert load_settings(config).pools["postgres"].pool_mode == "session"
        toml = pgbaton(
            *("generate", "-sf", "toml", "-o", tmp_path / "other"),
            *("--host", postgres.host, "-p", postgres.port),
        )
        assert toml.exit_code == 0, toml.output
        written = tomllib.loads((tmp_path / "other").read_text())
        assert written["pools"] == yaml.safe_load(config.read_text())["pools"]
        assert role in [
            u.username for u in load_settings(tmp_path / "other").pools["postgres"].users
        ]
        running = pooler(yaml.safe_load(config.read_text())["pools"])
        with psycopg.connect(running.dsn("postgres"), user=role, password="pw") as connection:
            assert connection.execute("SELECT current_user").fetchone() == (role,)
        running.stop()
        refused = pgbaton(
            *("generate", "--host", postgres.host, "-p", postgres.port, "-u", role), PGPASSWORD="pw"
        )
        assert "takes a superuser" in refused.output
    finally:
        postgres.sql(f'DROP ROLE "{role}"')


@pytest.mark.parametrize(
    ("name", "port"), [("a.yaml", "# port: 6432"), ("a.toml", "# port = 5432")]
)
def test_the_reference_shows_the_true_defaults(tmp_path, name, port):
    config = tmp_path / name
    assert pgbaton("generate", "--reference", "-o", config).exit_code == 0
    assert port in config.read_text()
    commented = load_settings(config)
    lines = config.read_text().splitlines()[1:]
    keys = [line.replace("# ", "", 1) if not line.endswith(".") else line for line in lines]
    config.write_text("\n".join(keys))
    assert load_settings(config) == commented
