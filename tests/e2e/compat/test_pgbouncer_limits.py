"""How limits and settings of a pgbouncer.ini end connections, and what is said of it."""

import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support import frontend
from tests.support.certificates import Authority
from tests.support.client import md5_hash
from tests.support.pgbouncer import PROGRAMS, entry
from tests.support.pgbouncer_log import assert_dropped, fatal, logged, named
from tests.support.pooler import PASSWORD, USER
from tests.support.waiting import wait_until


@pytest.fixture(scope="module", params=PROGRAMS)
def impatient(request, module_on_ini, postgres):
    databases = {
        "shop": entry(postgres),
        "single": entry(postgres, pool_size=1),
        "down": entry(postgres, host="127.0.0.1", port=free_port()),
        "looked_up": entry(postgres, auth_user=USER),
        "*": entry(postgres, dbname=None),
    }
    limits = {"query": 2, "client_login": 1.5, "client_idle": 1.5, "idle_transaction": 1.5}
    return module_on_ini(
        request.param,
        databases,
        pool_mode="transaction",
        server_idle_timeout=0.5,
        **{f"{name}_timeout": seconds for name, seconds in limits.items()},
    )


def test_each_timeout_has_its_own_text(impatient):
    """They are started together, to wait only once."""
    slow = impatient.connect("shop")
    slow.send(frontend.query("SELECT pg_sleep(5)"))
    open_ended = impatient.connect("shop")
    open_ended.must("BEGIN")
    idle, silent = impatient.connect("shop"), impatient.open()
    silent.socket.sendall(b"\0")  # Until then, tcp_defer_accept leaves it with the kernel.
    with ThreadPoolExecutor() as threads:
        stranded = threads.submit(impatient.connect, "down")
        holder, waiter = impatient.connect("single"), impatient.connect("single")
        holder.must("BEGIN")
        waiter.send(frontend.query("SELECT 1"))
        wait_until(lambda: holder.must("SELECT 1") and waiter.has_input())

    assert_dropped(impatient, waiter, named(waiter, "single"), "query_timeout")
    assert stranded.result().greeting.error == fatal("client_login_timeout (server down)")
    assert slow.read_until_closed().error == fatal("query timeout")
    assert open_ended.read_until_closed().error == fatal("idle transaction timeout")
    assert_dropped(impatient, idle, named(idle, "shop"), "client_idle_timeout")
    who = named(silent, r"\(nodb\)", r"\(nouser\)")
    assert_dropped(impatient, silent, who, "client_login_timeout")
    logged(impatient, r"LOG S-\S+ down/\S+ closing because: connect failed \(age=\d+s\)")


def test_a_user_that_auth_query_does_not_find_is_logged_as_such(impatient):
    assert impatient.connect("looked_up", "stranger", "any").greeting.sqlstates == ["08P01"]
    logged(impatient, r"WARNING C-\S+ \S+ pooler error: no such user")


def test_an_automatic_database_and_its_idle_backend_are_logged(impatient):
    impatient.connect("postgres").must("SELECT 1")
    logged(impatient, r"LOG (C-\S+ \S+ )?registered new auto-database: (db=)?postgres")
    logged(impatient, r"LOG S-\S+ postgres/\S+ closing because: server idle timeout \(age=\d+s\)")


def admitted(running):
    client = running.connect("shop")
    return None if client.greeting.sqlstates else client


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_reload_can_silence_the_log_but_not_the_errors(program, on_ini, postgres):
    running = on_ini(program, {"shop": entry(postgres)}, max_client_conn=1)
    first = wait_until(lambda: admitted(running))  # The check of the port may still count.
    text = "no more connections allowed (max_client_conn)"
    assert running.connect("shop").greeting.error == fatal(text)
    logged(running, f"WARNING .* pooler error: {re.escape(text)}")

    switches = ("connections", "disconnections", "pooler_errors", "stats")
    running.sections["pgbouncer"] |= {f"log_{each}": 0 for each in switches}
    running.sections["pgbouncer"] |= {"max_client_conn": 100}
    running.write_config()
    running.process.send_signal(signal.SIGHUP)
    wait_until(lambda: admitted(running))
    refused, served = running.connect("nowhere"), running.connect("shop")
    assert refused.greeting.error == fatal("no such database: nowhere")
    served.must("SELECT 1")
    unnamed = [named(each, r"\S+", r"\S+") + " " for each in (first, refused, served)]
    running.stop()
    assert [len(re.findall(who, running.log)) for who in unnamed] == [1, 0, 0]


def test_limits_and_secrets_of_newer_releases(on_ini, postgres):
    postgres.sql("CREATE ROLE hashed LOGIN PASSWORD 'word' IN ROLE auth_scram")
    running = on_ini(
        "pgbaton",
        {
            "capped": entry(postgres, max_db_client_connections=1),
            "shop": entry(postgres),
            "missing": entry(postgres, dbname="missing"),
        },
        passwords={USER: PASSWORD, "hashed": md5_hash("hashed", "word")},
        transaction_timeout=0.2,
    )
    running.connect("capped")
    text = "client connections exceeded (max_db_client_connections)"
    assert running.connect("capped").greeting.error == fatal(text)

    text = "server login failed: wrong password type"
    assert running.connect("shop", "hashed", "word").greeting.error == fatal(text)

    text = 'database "missing" does not exist'
    assert running.connect("missing", replication="database").greeting.error == fatal(text, "3D000")
    logged(running, "LOG .* login attempt: db=missing user=app tls=no replication=logical")
    assert running.connect("missing").greeting.error == fatal(text, "3D000")
    cached = f"server login has been failing, cached error: {text} (server_login_retry)"
    assert running.connect("missing").greeting.error == fatal(cached)

    client = running.connect("shop")
    client.must("BEGIN")
    assert_dropped(running, client, named(client, "shop"), "transaction timeout")


def test_tls_can_be_required(on_ini, postgres, tmp_path):
    certificate, key = Authority(tmp_path).issue("pooler")
    keys = {"client_tls_cert_file": certificate, "client_tls_key_file": key}
    running = on_ini("pgbaton", {"shop": entry(postgres)}, client_tls_sslmode="require", **keys)
    assert running.connect("shop").greeting.error == fatal("SSL required")
