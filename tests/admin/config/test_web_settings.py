import pytest

from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings

POOLS = "pools: {shop: {users: [{username: a, password: b, pool_size: 1}]}}\n"


def test_prometheus_is_another_name_for_web(tmp_path):
    path = tmp_path / "pgbaton.yaml"
    path.write_text(POOLS + "prometheus: {port: 9200}\n")
    assert load_settings(path).web.port == 9200
    path.write_text(path.read_text() + "web: {enabled: true}\n")
    with pytest.raises(ConfigError, match="keep only one"):
        load_settings(path)
