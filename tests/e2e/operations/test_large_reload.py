"""A config with many entries is read by another process, and a reload means the same."""

import os

import pytest
import uvloop
import yaml

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.admin.loader.source import ConfigSource, load_settings, warnings_for
from pgbaton.admin.service import config_reader
from pgbaton.admin.service.config_reader import ConfigReader

COUNT = 250


@pytest.fixture
def elsewhere(monkeypatch):
    monkeypatch.setattr(config_reader, "_read", lambda *_: pytest.fail("read in this process"))


def write_yaml(path, pool_size):
    user = {"username": "app", "password": "secret", "pool_size": pool_size}
    pools = {f"db{n}": {"users": [dict(user)], "reserve_pool_size": 1} for n in range(COUNT)}
    path.write_text(yaml.safe_dump({"pools": pools}))
    return path


def test_settings_warnings_and_mistakes_come_back(tmp_path, elsewhere):
    path = write_yaml(tmp_path / "large.yaml", 1)
    before, reader = load_settings(path), ConfigReader(ConfigSource(path))
    after = load_settings(write_yaml(path, 2))
    assert uvloop.run(reader.read(before, None)) == (after, warnings_for(after))
    write_yaml(path, 0)
    with pytest.raises(ControlError, match=r"large\.yaml:\d+.*pool_size") as refusal:
        uvloop.run(reader.read(before, None))
    assert refusal.value.sqlstate == "F0000"


def test_one_set_builds_on_another_in_a_large_ini(tmp_path, elsewhere):
    path = tmp_path / "pgbouncer.ini"
    databases = "".join(f"db{n} = host=127.0.0.1 user=app\n" for n in range(COUNT))
    main = "[pgbouncer]\nlisten_addr = 127.0.0.1\nauth_type = any\n"
    path.write_text(f"[databases]\n{databases}{main}")
    source = ConfigSource(path)
    settings, reader = source.read(), ConfigReader(source)
    for assignment in (("default_pool_size", "7"), ("max_client_conn", "9")):
        settings, _ = uvloop.run(reader.read(settings, assignment))
    assert (settings.pools["db0"].default_pool_size, settings.general.max_connections) == (7, 9)
    assert len(settings.origin.ini_databases) == COUNT


def test_a_reload_works_even_if_no_process_can_be_started(tmp_path, monkeypatch, caplog):
    path = write_yaml(tmp_path / "large.yaml", 1)
    settings = load_settings(path)
    monkeypatch.setattr("sys.executable", os.fspath(tmp_path / "gone"))
    assert uvloop.run(ConfigReader(ConfigSource(path)).read(settings, None))[0] == settings
    assert "Reading the config in this process" in caplog.text
