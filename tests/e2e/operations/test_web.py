import base64
import gzip
import html
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

import psycopg
import pytest
from prometheus_client.parser import text_string_to_metric_families

from pgbaton.admin.demo.scratch_postgres import free_port
from pgbaton.admin.metrics.scrape import TABLES
from pgbaton.admin.web.http import MAX_CONNECTIONS
from tests.support.browser import render
from tests.support.pooler import Pooler, pool
from tests.support.waiting import wait_until

ODD_NAME = 'a"b\\c<i>'
ADMIN = "admin:web-secret"
METRICS = [metric for table in TABLES for metric in table.metrics]


def start(factory, pools, web, **general):
    port = free_port()
    started = factory(pools, web={"enabled": True, "port": port, **web}, **general)
    started.web_port = port
    return started


@pytest.fixture(scope="module")
def served(module_pooler, postgres):
    pools = {f"spare{number}": pool(postgres) for number in range(40)}
    pools |= {name: pool(postgres, max_db_connections=3) for name in ("shop", "busy", ODD_NAME)}
    logins = {"admin_password": "web-secret", "stats_username": "eye", "stats_password": "sé:e"}
    return start(module_pooler, pools, {"ui": True}, query_wait_timeout="90s", **logins)


def get(served, path, login=None, method="GET", headers=()):
    headers = dict(headers)
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    with closing(HTTPConnection("127.0.0.1", served.web_port, timeout=20)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.body = response.read()
    return response


def families(served):
    return list(text_string_to_metric_families(get(served, "/metrics").body.decode()))


def value(found, name, **labels):
    samples = (sample for family in found for sample in family.samples)
    (only,) = (s for s in samples if s.name == f"pg_doorman_{name}" and s.labels == labels)
    return only.value


def test_metrics_count_what_clients_did(served):
    shop = {"user": "app", "database": "shop"}
    with psycopg.connect(served.dsn("shop"), autocommit=True) as client:
        client.execute("SELECT pg_sleep(0.02)")
        with pytest.raises(psycopg.errors.DivisionByZero):
            client.execute("SELECT 1/0")
        found = families(served)
    assert value(found, "pools_queries_total", **shop) == 2
    assert value(found, "pools_errors_total", sqlstate="other", **shop) == 1
    assert value(found, "pools_clients", status="idle", **shop) == 1
    assert value(found, "pool_scaling_total", type="creates_started", **shop) == 1
    assert value(found, "pool_coordinator", type="connections", database="shop") == 1
    assert value(found, "pool_coordinator", type="max_connections", database=ODD_NAME) == 3
    assert value(found, "pools_query_duration_seconds_bucket", le="0.005", **shop) <= 1
    assert value(found, "pools_query_duration_seconds_bucket", le="5", **shop) == 2
    assert value(found, "pools_query_duration_seconds_sum", **shop) >= 0.02


def test_each_family_is_declared_once_and_covers_every_pool(served):
    lines = get(served, "/metrics").body.decode().splitlines()
    declared = [line.split()[2] for line in lines if line.startswith("# TYPE")]
    assert declared == [metric.name for metric in METRICS]
    assert len({line for line in lines if line.startswith("pg_doorman_pool_size{")}) == 43


def test_the_manual_lists_every_metric():
    manual = (Path(__file__).parents[3] / "docs/reference/metrics.md").read_text()
    assert [metric.name for metric in METRICS if f"`{metric.name}`" not in manual] == []


def test_gzip_is_sent_only_on_request(served):
    assert gzip.decompress(
        get(served, "/metrics", headers={"Accept-Encoding": "br, gzip"}).body
    ).startswith(b"# HELP")
    assert get(served, "/metrics", headers={"Accept-Encoding": "gzip;q=0"}).body.startswith(
        b"# HELP"
    )


@pytest.mark.parametrize(
    ("method", "path", "login", "status"),
    [
        ("GET", "/health", None, 200),
        ("HEAD", "/ready?probe=1", None, 200),
        ("POST", "/metrics", None, 405),
        ("GET", "/../routes.py", ADMIN, 404),
        ("GET", "/", None, 401),
        ("GET", "/api/status", None, 401),
        ("GET", "/api/status", "admin:wrong", 401),
        ("GET", "/api/status", "app:app-secret", 401),
        ("GET", "/api/status", ADMIN, 200),
        ("GET", "/api/status", "eye:sé:e", 200),
    ],
)
def test_routes_and_who_may_use_them(served, method, path, login, status):
    response = get(served, path, login, method)
    assert response.status == status
    assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert b"secret" not in response.body


@pytest.mark.parametrize(
    ("sent", "status"),
    [(b"nonsense\r\n\r\n", b"400"), (b"GET / HTTP/1.1\r\nX: ".ljust(16385, b"x"), b"431")],
    ids=["malformed", "oversized"],
)
def test_a_bad_request_is_refused(served, sent, status):
    with socket.create_connection(("127.0.0.1", served.web_port), 20) as peer:
        peer.sendall(sent)
        assert peer.recv(100).split()[1] == status


def test_silent_connections_do_not_shut_out_a_health_check(served):
    with ExitStack() as held:
        for _ in range(MAX_CONNECTIONS + 5):
            held.enter_context(socket.create_connection(("127.0.0.1", served.web_port)))
        assert get(served, "/health").status == 200


def test_the_page_shows_a_waiter_and_keeps_its_name_as_text(served):
    name = "<img src=x onerror=alert(1)>"

    def waiters():
        databases = json.loads(get(served, "/api/status", ADMIN).body)["databases"]
        return [waiter for database in databases for waiter in database["longest_waiters"]]

    with (
        psycopg.connect(served.dsn("busy"), application_name=name, autocommit=True) as waiter,
        ThreadPoolExecutor() as threads,
        psycopg.connect(served.dsn("busy")) as holder,
    ):
        holder.execute("SELECT 1")
        threads.submit(waiter.execute, "SELECT 2")
        wait_until(waiters)
        page = render(f"http://{ADMIN}@127.0.0.1:{served.web_port}/")
    for text in (name, ODD_NAME, "1 waiting", "1 of 3", "Live"):
        assert f">{html.escape(text, quote=False)}<" in page
    assert "pool_size" in page


def test_the_page_stays_off_with_the_default_password(pooler, postgres):
    started = start(pooler, {"shop": pool(postgres)}, {"ui": True})
    response = get(started, "/", "admin:admin")
    assert response.status == 404
    assert b"admin_password" in response.body


def test_an_anonymous_page_and_readiness_during_a_shutdown(pooler, postgres):
    web = {"ui": True, "ui_anonymous": True}
    started = start(pooler, {"shop": pool(postgres)}, web, admin_password="web-secret")
    assert get(started, "/api/status").status == 200
    with psycopg.connect(started.dsn("shop")) as client:
        client.execute("SELECT 1")
        started.process.terminate()
        wait_until(lambda: get(started, "/ready").status == 503)
        assert get(started, "/health").status == 200
    assert started.process.wait(15) == 0


def test_a_busy_port_stops_the_start(served, postgres, tmp_path):
    web = {"enabled": True, "port": served.web_port}
    second = Pooler(tmp_path, {"shop": pool(postgres)}, {"web": web})
    try:
        assert second.process.wait(30) == 1
    finally:
        second.stop()
    assert f"cannot listen on 127.0.0.1:{served.web_port} (web.host, web.port)" in second.log
