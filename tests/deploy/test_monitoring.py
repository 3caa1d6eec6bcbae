"""The alert rules and the dashboard are valid, and name only what a pooler exports."""

import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psycopg
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.pooler import pool

ROOT = Path(__file__).parents[2]
RULE_TESTS = ROOT / "deploy/prometheus/alerts.test.yaml"
RULES = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "deploy/grafana/pgbaton.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
# Each query, followed by the text that shows its labels.
QUERIES = [
    *(f"{rule['expr']} {rule['annotations']['summary']}" for rule in RULES),
    *(f"{target['expr']} {target['legendFormat']}" for target in TARGETS),
    *(item["query"] for item in DASHBOARD["templating"]["list"] if item["type"] == "query"),
]
ADDED_BY_PROMETHEUS = {"instance"}
LABEL_USES = (
    r"(?:by |ignoring)\(([^)]*)\)",
    r'(\w+)(?:=~?|![=~])"',
    r"\{\{ ?(?:\$labels\.)?(\w+)",
    r"label_values\(.*, (\w+)\)",
)

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")


def promtool(*arguments):
    verdict = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr


def unexported(query, samples):
    """The query's selectors that match no sample with all the labels that the query uses."""
    uses = " ".join(found for pattern in LABEL_USES for found in re.findall(pattern, query))
    labels = set(re.findall(r"\w+", uses)) - ADDED_BY_PROMETHEUS
    selectors = re.findall(r"((?:pg_doorman|pgbaton)_\w+)(\{[^}]*\})?", query)
    assert selectors, f"no metric in {query}"
    return [
        name + matchers
        for name, matchers in selectors
        if not any(
            sample.name == name
            and labels <= sample.labels.keys()
            and set(re.findall(r'(\w+)="([^"]*)"', matchers)) <= sample.labels.items()
            for sample in samples
        )
    ]


@pytest.fixture(scope="module")
def samples(postgres, module_pooler):
    port = free_port()
    web = {"enabled": True, "host": "127.0.0.1", "port": port}
    running = module_pooler({"shop": pool(postgres, max_db_connections=4)}, web=web)
    with psycopg.connect(running.dsn("shop"), autocommit=True) as client:
        with pytest.raises(psycopg.errors.DivisionByZero):
            client.execute("SELECT 1 / 0")
        client.execute("SELECT 1")
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as reply:
            families = text_string_to_metric_families(reply.read().decode())
    return [sample for family in families for sample in family.samples]


@needs_promtool
def test_alerts_fire_and_stay_silent_as_their_unit_tests_say():
    promtool("test", "rules", RULE_TESTS)


def test_every_alert_has_a_firing_test_and_a_runbook():
    seen_firing = {
        check["alertname"]
        for test in yaml.safe_load(RULE_TESTS.read_text())["tests"]
        for check in test["alert_rule_test"]
        if check["exp_alerts"]
    }
    runbooks = set(
        re.findall(r"^## (Pgbaton\w+)", (ROOT / "docs/operating/alerts.md").read_text(), re.M)
    )
    assert {rule["alert"] for rule in RULES} == seen_firing == runbooks


@needs_promtool
def test_dashboard_queries_parse(tmp_path):
    rules = [
        {"record": f"panel_{number}", "expr": target["expr"].replace("$__rate_interval", "1m")}
        for number, target in enumerate(TARGETS)
    ]
    path = tmp_path / "panels.yaml"
    path.write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    promtool("check", "rules", path)


def test_every_metric_and_label_named_is_exported(samples):
    assert [selector for query in QUERIES for selector in unexported(query, samples)] == []


@pytest.mark.parametrize(
    "query",
    [
        "pg_doorman_pool_sizes",
        'pg_doorman_pool_coordinator{type="conections"}',
        "sum by (user) (pg_doorman_pool_coordinator)",
        "pg_doorman_pool_size {{ $labels.pool }}",
    ],
)
def test_a_wrong_name_is_noticed(samples, query):
    assert unexported(query, samples)
