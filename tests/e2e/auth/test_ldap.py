"""Logins that a real OpenLDAP server judges."""

import asyncio
import os
import re
import signal
import socket
from contextlib import ExitStack

import pytest

from pgbaton.actors.runtime.auth.external.authenticator import Unavailable
from pgbaton.actors.runtime.auth.external.ldap import LdapDirectory
from pgbaton.actors.runtime.auth.external.thread_pool import AuthThreadPool
from pgbaton.actors.runtime.base.processes import is_running
from pgbaton.admin.demo.scratch_postgres import free_port
from pgbaton.protocol.auth.ldap_options import parse_ldap_options
from tests.support.certificates import Authority
from tests.support.client import WireClient
from tests.support.pgbouncer import entry, show
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.slapd import BASE, PEOPLE, READER, READER_PASSWORD, slapd
from tests.support.waiting import wait_until

ANN, ODD = "ldap_ann", r"o'neil, (j*)+\é"
PASSWORDS = {ANN: "ann-sécret", ODD: "odd-secret", USER: "not-postgres's", "admin": "in-ldap"}
SIMPLE = f'ldapprefix="uid=" ldapsuffix=",{PEOPLE}"'
AS_READER = f'ldapbinddn="{READER}" ldapbindpasswd="{READER_PASSWORD}"'
SEARCH = f'ldapbasedn="{BASE}" {AS_READER}'


def pools(postgres):
    return {
        "*": pool(postgres, users=[], default_pool_size=2, server_username=USER),
        "own": pool(postgres, users=[], default_pool_size=2),
        "listed": pool(postgres, user={"username": ANN, "password": ""}),
    }


@pytest.fixture(scope="module")
def directory(tmp_path_factory, observer):
    observer.must(f"CREATE ROLE {ANN} LOGIN PASSWORD '{PASSWORDS[ANN]}' IN ROLE auth_scram")
    folder = tmp_path_factory.mktemp("slapd")
    authority = Authority(folder)
    with (
        slapd(folder, authority.issue("slapd", ["127.0.0.1"]), PASSWORDS) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("LDAPTLS_CACERT", authority.certificate)
        yield server


@pytest.fixture(scope="module")
def strange_directory(tmp_path_factory):
    """Its certificate comes from an authority that the pooler does not trust."""
    folder = tmp_path_factory.mktemp("slapd")
    with slapd(folder, Authority(folder, "strange").issue("slapd"), PASSWORDS) as server:
        yield server


@pytest.fixture(scope="module")
def guarded(postgres, module_pooler, directory, strange_directory):
    here, strange = f"ldapserver=127.0.0.1:{directory.port}", strange_directory
    options = {
        "simple": f"ldapserver=127.0.0.1 ldapport={directory.port} {SIMPLE}",
        "search": f"{here} {SEARCH}",
        "filter": f'{here} {SEARCH} ldapsearchfilter="(|(uid=$username)(host=$username))"',
        "url": f'ldapurl="ldaps://127.0.0.1:{directory.tls_port}/{PEOPLE}?uid?one" {AS_READER}',
        "starttls": f"{here} ldaptls=1 {SIMPLE}",
        "spare": f'ldapserver="127.0.0.1:{free_port()} 127.0.0.1:{directory.port}" {SIMPLE}',
        "strange_ldaps": f"ldapurl=ldaps://127.0.0.1:{strange.tls_port} {SIMPLE}",
        "strange_starttls": f"ldapurl=ldap://127.0.0.1:{strange.port} ldaptls=1 {SIMPLE}",
        "bad_reader": f"{here} {SEARCH} ldapbindpasswd=mistaken",
        "all": "",
    }
    yield module_pooler(
        pools(postgres),
        pg_hba="".join(f"host {name} all all ldap {text}\n" for name, text in options.items()),
        auth_ldap_options=options["search"],
        connect_timeout=15_000,
        workers=2,
    )


def attempt(running, database, user, password=None):
    with WireClient(running.host, running.port) as client:
        return client.log_in(database, user, PASSWORDS[user] if password is None else password)


@pytest.mark.parametrize("way", ["simple", "search", "filter", "url", "starttls", "spare", "other"])
def test_only_the_directory_s_password_gets_in(guarded, way):
    for user in (ANN, ODD):
        assert attempt(guarded, way, user).sqlstates == []
    for user, password in ((ANN, "wrong"), ("nobody", "wrong"), (USER, PASSWORD)):
        refusal = attempt(guarded, way, user, password)
        assert refusal.sqlstates == ["28P01"]
        assert refusal.error["M"] == f'LDAP authentication failed for user "{user}"'
    assert attempt(guarded, way, ANN, "").error["M"] == "empty password returned by client"


@pytest.mark.parametrize(
    ("way", "user"),
    [
        ("search", "ldap_a*"),
        ("filter", f"x)(uid={ANN}"),
        ("simple", ANN.replace("a", r"\61")),
        ("filter", "everyone"),  # Which finds several entries, hers first.
    ],
)
def test_a_name_stands_only_for_itself(guarded, way, user):
    assert attempt(guarded, way, user, PASSWORDS[ANN]).sqlstates == ["28P01"]


@pytest.mark.parametrize("way", ["strange_ldaps", "strange_starttls", "bad_reader"])
def test_a_directory_that_cannot_be_asked_admits_nobody(guarded, way):
    assert attempt(guarded, way, ANN).sqlstates == ["58000"]
    cause = "ldapbindpasswd" if way == "bad_reader" else "://127.0.0.1:"
    wait_until(lambda: re.search(rf"@{way}\] LDAP could not check .*{cause}", guarded.log))


@pytest.mark.parametrize("way", ["ldapscheme=ldap", "ldapscheme=ldaps", "ldaptls=1"])
def test_a_silent_server_is_given_up_on(way):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        options = f"ldapserver=127.0.0.1:{silent.getsockname()[1]} {way} {SIMPLE}"
        authenticator = LdapDirectory(parse_ldap_options(options), timeout_s=0.05)
        with pytest.raises(Unavailable, match=r"://127\.0\.0\.1"):
            asyncio.run(AuthThreadPool().objection(authenticator, ANN, PASSWORDS[ANN], None))


@pytest.mark.parametrize("database", ["own", "listed"])
def test_postgres_gets_the_accepted_password_and_never_a_refused_one(guarded, observer, database):
    with WireClient(guarded.host, guarded.port) as client:
        client.log_in(database, ANN, PASSWORDS[ANN])
        for _ in range(3):
            assert attempt(guarded, database, ANN, "wrong").sqlstates == ["28P01"]
        with WireClient(guarded.host, guarded.port) as console:
            console.log_in("pgbaton", "admin", PASSWORDS["admin"])
            before = client.backend_pid()
            console.must("RELOAD")
            console.must("RECONNECT")
        wait_until(lambda: client.backend_pid() != before)
        assert client.value("SELECT current_user") == ANN


def test_a_pool_with_a_list_of_users_takes_no_others(guarded):
    assert attempt(guarded, "listed", USER).sqlstates == ["28P01"]


def test_no_password_is_shown(guarded):
    with WireClient(guarded.host, guarded.port) as console:
        console.log_in("pgbaton", "admin", PASSWORDS["admin"])
        shown = str(show(console, "CONFIG")) + guarded.log
    assert "pg_hba" in shown
    assert not [secret for secret in (READER_PASSWORD, *PASSWORDS.values()) if secret in shown]


def test_an_ini_gets_pgbouncer_s_words(postgres, on_ini, directory):
    running = on_ini(
        "pgbaton",
        {"db": entry(postgres)},
        auth_type="ldap",
        auth_ldap_options=f"ldapserver=127.0.0.1 ldapport={directory.port} {SIMPLE}",
    )
    refusal = running.connect("db", ANN, "wrong").greeting
    assert (refusal.sqlstates, refusal.error["M"]) == (["08P01"], "LDAP authentication failed")
    assert running.connect("db", ANN, PASSWORDS[ANN]).value("SELECT current_user") == ANN


def test_clients_and_their_passwords_move_in_an_upgrade(postgres, pooler, directory):
    options = f"ldapserver=127.0.0.1:{directory.port} {SIMPLE}"
    running = pooler(pools(postgres), auth_type="ldap", auth_ldap_options=options)
    with ExitStack() as cleanup:
        clients = [cleanup.enter_context(WireClient(running.host, running.port)) for _ in range(3)]
        for client, database in zip(clients, ("own", "listed", "forced"), strict=True):
            client.log_in(database, ANN, PASSWORDS[ANN])
        running.process.send_signal(signal.SIGUSR2)
        successor = wait_until(running.successors)[0]
        cleanup.callback(wait_until, lambda: not is_running(successor))
        cleanup.callback(os.kill, successor, signal.SIGTERM)
        running.process.wait(30)
        assert [client.value("SELECT current_user") for client in clients] == [ANN, ANN, USER]
