"""What clients and the log are told on a pgbouncer.ini, by pgbaton and by PgBouncer itself."""

import contextlib
import os
import re
import socket
import tempfile

import pytest

from tests.support import frontend
from tests.support.pgbouncer import PROGRAMS, entry
from tests.support.pgbouncer_log import (
    assert_dropped,
    assert_logged_as_dropped,
    fatal,
    logged,
    named,
)
from tests.support.pooler import PASSWORD, USER
from tests.support.relay import Relay
from tests.support.waiting import wait_until

HBA = """\
host banned all 127.0.0.1/32 reject
host by_md5 all 127.0.0.1/32 md5
host trusting all 127.0.0.1/32 trust
local all all scram-sha-256
host all all 127.0.0.1/32 scram-sha-256
"""


@pytest.fixture(scope="module")
def hba_file():
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(HBA)
        file.flush()
        os.chmod(file.name, 0o644)  # PgBouncer may run as another user.
        yield file.name


class Fragile(Relay):
    """Can lose its connections without a word from PostgreSQL."""

    def __init__(self, postgres):
        self.accepted = []
        super().__init__(postgres)

    def finish_request(self, request, client_address):
        self.accepted.append(request)
        super().finish_request(request, client_address)

    def cut(self):
        while self.accepted:
            with contextlib.suppress(OSError):
                self.accepted.pop().shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def fragile(postgres):
    with Fragile(postgres) as relay:
        yield relay


@pytest.fixture(scope="module", params=[*PROGRAMS, "two workers"])
def running(request, module_on_ini, postgres, hba_file, fragile):
    names = ("shop", "banned", "by_md5", "trusting", "fresh")
    databases = {name: entry(postgres) for name in names} | {
        "single": entry(postgres, pool_size=1),
        "statements": entry(postgres, pool_mode="statement"),
        "crashing": entry(postgres, port=fragile.port, host="127.0.0.1"),
        "reserved": entry(postgres, pool_size=1, reserve_pool=1),
        "missing": entry(postgres, dbname="missing"),
    }
    own = {"workers": 2} if request.param == "two workers" else {}
    return module_on_ini(
        "pgbaton" if own else request.param,
        databases,
        auth_type="hba",
        auth_hba_file=hba_file,
        pool_mode="transaction",
        query_wait_timeout=1,
        reserve_pool_timeout=0.1,
        stats_period=1,
        **own,
    )


@pytest.mark.parametrize(
    ("database", "user", "password", "text"),
    [
        ("shop", USER, "wrong", "SASL authentication failed"),
        ("shop", "stranger", "wrong", "SASL authentication failed"),
        ("by_md5", USER, "wrong", "password authentication failed"),
        ("trusting", "stranger", "", '"trust" authentication failed'),
        ("banned", USER, PASSWORD, "login rejected"),
        ("nowhere", USER, PASSWORD, "no such database: nowhere"),
    ],
)
def test_a_refused_login_is_told_and_logged(running, database, user, password, text):
    client = running.connect(database, user, password)
    assert client.greeting.error == fatal(text)
    assert not client.read_until_closed()
    assert_logged_as_dropped(running, named(client, r"\S+", r"\S+"), text)


def test_a_startup_packet_without_a_user_is_refused(running):
    client = running.open()
    client.socket.sendall(frontend.startup({"database": "shop"}))
    who = named(client, r"\(nodb\)", r"\(nouser\)")
    assert_dropped(running, client, who, "no username supplied")


def test_a_client_that_waits_too_long_is_dropped(running):
    holder, waiter = running.connect("single"), running.connect("single")
    holder.must("BEGIN")
    waiter.send(frontend.query("SELECT 1"))
    assert_dropped(running, waiter, named(waiter, "single"), "query_wait_timeout")
    assert holder.value("SELECT 2") == "2"


def test_a_transaction_block_ends_a_client_in_statement_mode(running):
    client = running.connect("statements")
    client.send(frontend.query("BEGIN"))
    text = "transaction blocks not allowed in statement pooling mode"
    assert client.read_until_closed().error == fatal(text)


def test_arrivals_and_departures_are_logged(running):
    polite, abrupt = running.connect("fresh"), running.connect("fresh")
    first, second = named(polite, "fresh"), named(abrupt, "fresh")
    logged(running, f"LOG {first} login attempt: db=fresh user={USER} tls=no( replication=no)?")
    backend = rf"S-0x[0-9a-f]+: fresh/{USER}@127\.0\.0\.1:\d+"
    logged(running, rf"LOG {backend} new connection to server \(from 127\.0\.0\.1:\d+\)")
    polite.socket.sendall(frontend.message("X"))
    abrupt.close()
    logged(running, rf"LOG {first} closing because: client close request \(age=\d+s\)")
    logged(running, rf"LOG {second} closing because: client unexpected eof \(age=\d+s\)")


def test_the_start_is_logged(running):
    logged(running, rf"LOG listening on 127\.0\.0\.1:{running.port}")
    logged(running, rf"LOG listening on unix:{running.folder}/\.s\.PGSQL\.{running.port}")
    logged(running, r"LOG process up: PgBouncer 1\.\d+\.\d+, .*")


def test_a_backends_refusal_reaches_the_client_and_the_log(running):
    text = 'database "missing" does not exist'
    error = running.connect("missing").greeting.error
    # Older releases of PgBouncer do not pass the server's code on.
    assert error == fatal(text, "3D000" if running.program == "pgbaton" else error["C"])
    logged(running, rf"WARNING (S-\S+ \S+ )?server login failed: FATAL {text}")
    logged(running, rf"LOG S-\S+ missing/{USER}@\S+ closing because: login failed \(age=\d+s\)")


def test_a_client_whose_backend_is_lost_is_dropped(running, fragile):
    client = running.connect("crashing")
    client.must("BEGIN")
    fragile.cut()
    assert_dropped(running, client, named(client, "crashing"), "server conn crashed?")
    logged(running, r"LOG S-\S+ crashing/\S+ closing because: server conn crashed\? .*")


def test_use_of_the_reserve_is_logged(running):
    holder, waiter = running.connect("reserved"), running.connect("reserved")
    holder.must("BEGIN")
    assert waiter.value("SELECT 1") == "1"
    logged(running, f"WARNING {named(waiter, 'reserved')} taking connection from reserve_pool")


def test_a_client_of_the_unix_socket_is_named_with_the_port(running):
    running.connect("shop", unix=True)
    logged(running, rf"LOG C-\S+ shop/{USER}@unix(\(\d+\))?:{running.port} login attempt: .*")


def test_statistics_are_one_line_for_all_pools(running):
    client = running.connect("shop")
    line = re.compile(
        r"LOG stats: [1-9]\d* xacts/s, [1-9]\d* queries/s, (\d+ client parses/s, "
        r"\d+ server parses/s, \d+ binds/s, \d+ client logins/s, )?"
        r"in [1-9]\d* B/s, out [1-9]\d* B/s, xact [1-9]\d* us, query [1-9]\d* us, wait \d+ us\n"
    )
    wait_until(lambda: client.must("SELECT 1") and line.search(running.log))
    assert "qps=" not in running.log
