"""The shipped configs load, and the files that run them agree with them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from pgbaton.admin.loader.source import load_settings, warnings_for

DEPLOY = Path(__file__).parents[2] / "deploy"
UNIT = (DEPLOY / "systemd/pgbaton.service").read_text()
COMPOSE = yaml.safe_load((DEPLOY / "docker/compose.yaml").read_text())["services"]["pgbaton"]
KUBERNETES = {
    document["kind"]: document
    for document in yaml.safe_load_all((DEPLOY / "kubernetes/pgbaton.yaml").read_text())
}
CONFIGS = {
    path.stem: path.read_text()
    for path in sorted(DEPLOY.glob("examples/*.yaml"))
    if not path.stem.endswith("workload")
} | {
    "docker": (DEPLOY / "docker/pgbaton.yaml").read_text(),
    "kubernetes": KUBERNETES["ConfigMap"]["data"]["pgbaton.yaml"],
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load_config(name):
        for variable in re.findall(r"\$\{(\w+)\}", CONFIGS[name]):
            monkeypatch.setenv(variable, "from-the-environment")
        path = tmp_path / "pgbaton.yaml"
        path.write_text(CONFIGS[name])
        return load_settings(str(path))

    return load_config


def seconds_to_stop(settings):
    return (settings.general.shutdown_grace + settings.general.shutdown_timeout) / 1000


@pytest.mark.parametrize("name", CONFIGS)
def test_a_shipped_config_loads_without_warnings(load, name):
    settings = load(name)
    assert list(warnings_for(settings)) == []
    passwords = {user.password for pool in settings.pools.values() for user in pool.users}
    assert (passwords == {"from-the-environment"}) == ("${" in CONFIGS[name])


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / "pgbaton.service"
    unit.write_text(UNIT.replace("/opt/pgbaton/bin", str(Path(sys.executable).parent)))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stderr
    # A misspelt directive is only a warning.
    assert unit.name not in verdict.stderr


def test_systemd_waits_for_a_graceful_stop(load):
    assert int(re.search(r"TimeoutStopSec=(\d+)s", UNIT)[1]) > seconds_to_stop(load("production"))


def test_compose_agrees_with_its_config(load):
    settings = load("docker")
    published = {int(mapping.rpartition(":")[2]) for mapping in COMPOSE["ports"]}
    assert published == {settings.general.port, settings.web.port}
    assert int(COMPOSE["stop_grace_period"].removesuffix("s")) > seconds_to_stop(settings)


def test_the_pod_agrees_with_its_config(load):
    settings = load("kubernetes")
    pod = KUBERNETES["Deployment"]["spec"]["template"]["spec"]
    ports = {port["name"]: port["containerPort"] for port in pod["containers"][0]["ports"]}
    assert ports == {"postgres": settings.general.port, "web": settings.web.port}
    assert pod["terminationGracePeriodSeconds"] > seconds_to_stop(settings)
