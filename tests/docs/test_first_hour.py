import re
from pathlib import Path

from pgbaton.admin.loader.source import load_settings, warnings_for

GUIDE = Path(__file__).parents[2] / "docs/start/first-hour.md"


def test_its_configs_load_without_warnings(tmp_path):
    configs = re.findall(r"```yaml\n(.*?)```", GUIDE.read_text(), re.S)
    assert configs
    for config in configs:
        (path := tmp_path / "pgbaton.yaml").write_text(config)
        assert warnings_for(load_settings(path)) == []
