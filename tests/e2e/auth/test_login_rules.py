"""pg_hba rules, tokens and PROXY headers, against a running pooler."""

import getpass
import ssl
import tempfile
import time

import jwt
import psycopg
import pytest
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import rsa

from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings
from tests.support.certificates import Authority
from tests.support.client import WireClient, md5_hash
from tests.support.console import Operator
from tests.support.login import SSL_REQUEST
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

RULES = """\
host  pgbaton all           127.0.0.1/32 md5
local db      mapped        peer map=staff
local db      all           peer
host  db      banned        all          reject
host  db      open,stranger all          trust
host  db      @clear        all          password
host  db      strict        all          scram-sha-256
hostssl db    certified     all          cert
hostssl db    mapped        all          cert map=staff
hostnossl db  certified     all          reject
host  db      all           127.0.0.1/32 md5
"""


@pytest.fixture(scope="module")
def key():
    return rsa.generate_private_key(65537, 2048)


@pytest.fixture(scope="module")
def files(tmp_path_factory, key):
    folder = tmp_path_factory.mktemp("rules")
    (folder / "hba").write_text(RULES)
    (folder / "clear").write_text("clear_plain\nclear_md5\nclear_scram\nclear_empty\n")
    (folder / "ident").write_text(f"staff {getpass.getuser()} mapped\nstaff robot mapped\n")
    public = key.public_key().public_bytes(pem.Encoding.PEM, pem.PublicFormat.SubjectPublicKeyInfo)
    (folder / "public.pem").write_bytes(public)
    private = key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())
    (folder / "private.pem").write_bytes(private)
    return folder


@pytest.fixture(scope="module")
def authority(files):
    return Authority(files)


@pytest.fixture(scope="module")
def tls_keys(authority):
    return authority.pooler_keys()


def pool_of(postgres, passwords):
    users = [
        {"username": name, "password": password, "pool_size": 1, "server_username": USER}
        for name, password in passwords.items()
    ]
    return {"db": pool(postgres, users=users)}


@pytest.fixture(scope="module")
def ruled(module_pooler, postgres, files, tls_keys):
    with psycopg.connect(host=postgres.host, port=postgres.port, user="postgres") as direct:
        verifier = direct.pgconn.encrypt_password(PASSWORD.encode(), b"x", b"scram-sha-256")
    passwords = {
        **dict.fromkeys((USER, "banned", "clear_plain"), PASSWORD),
        **dict.fromkeys(("open", "certified", "mapped", "clear_empty", getpass.getuser()), ""),
        **{name: md5_hash(name, PASSWORD) for name in ("clear_md5", "strict", "hashed")},
        "clear_scram": verifier.decode(),
        "bearer": f"jwt-pkey-fpath:{files}/public.pem",
    }
    with tempfile.TemporaryDirectory() as sockets:  # Short enough for a socket's path.
        started = module_pooler(
            pool_of(postgres, passwords),
            pg_hba={"path": str(files / "hba")},
            auth_ident_file=str(files / "ident"),
            unix_socket_dir=sockets,
            **tls_keys,
        )
        started.sockets = sockets
        yield started


def attempt(pooler, user, password="", **options):
    """The word ok, or the text of the refusal."""
    options = {
        "host": pooler.host,
        "port": pooler.port,
        "dbname": "db",
        "sslmode": "disable",
        **options,
    }
    try:
        with psycopg.connect(user=user, password=password, **options) as connection:
            return connection.execute("SELECT 'ok'").fetchone()[0]
    except psycopg.OperationalError as error:
        return str(error)


@pytest.mark.parametrize("user", [USER, "hashed", "clear_plain", "clear_md5", "clear_scram"])
def test_password_methods_take_only_the_right_password(ruled, user):
    assert attempt(ruled, user, PASSWORD) == "ok"
    assert "password authentication failed" in attempt(ruled, user, "wrong")


@pytest.mark.parametrize(
    ("user", "database", "complaint"),
    [
        ("banned", "db", "not permitted by HBA"),
        (USER, "unlisted", "not permitted by HBA"),
        ("admin", "pgdoorman", "not permitted by HBA"),
        ("stranger", "db", "trust authentication failed"),
        ("strict", "db", "password authentication failed"),
        ("clear_empty", "db", "password authentication failed"),
    ],
)
def test_refusals(ruled, user, database, complaint):
    assert complaint in attempt(ruled, user, PASSWORD, dbname=database)


def test_peer_goes_by_the_system_account(ruled):
    assert attempt(ruled, getpass.getuser(), host=ruled.sockets) == "ok"
    assert attempt(ruled, "mapped", host=ruled.sockets) == "ok"
    assert "peer authentication failed" in attempt(ruled, "open", host=ruled.sockets)


def test_cert_goes_by_the_common_name(ruled, authority):
    def showing(name, user):
        certificate, key = authority.issue(name)
        return attempt(ruled, user, sslmode="require", sslcert=certificate, sslkey=key)

    assert showing("certified", "certified") == "ok"
    assert showing("robot", "mapped") == "ok"
    assert "certificate authentication failed" in showing("robot", "certified")
    assert "certificate authentication failed" in attempt(ruled, "certified", sslmode="require")
    assert "(TLS: false) is not permitted" in attempt(ruled, "certified")


def test_a_reload_takes_new_rules_and_keeps_the_old_if_they_are_bad(ruled, files):
    with Operator(ruled) as operator:
        try:
            (files / "hba").write_text(RULES + "host all all nowhere trust\n")
            assert "hba:12: expected an address" in str(operator.query("RELOAD").error)
            assert attempt(ruled, "open") == "ok"
            (files / "hba").write_text("host all open all reject\n" + RULES)
            operator.must("RELOAD")
            assert "not permitted" in attempt(ruled, "open")
        finally:
            (files / "hba").write_text(RULES)
            operator.must("RELOAD")


def test_a_token_must_be_signed_current_and_for_this_user(ruled, key, files):
    now = int(time.time())
    good = {"preferred_username": "bearer", "exp": now + 600, "aud": "x", "roles": "r" * 5000}
    assert attempt(ruled, "bearer", jwt.encode(good, key, "RS256")) == "ok"
    for unusual in ({"sub": 42, "jti": 7}, {"nbf": now + 20, "iat": now + 20}):
        assert attempt(ruled, "bearer", jwt.encode(good | unusual, key, "RS256")) == "ok"
    changes = ({"exp": now - 5}, {"nbf": now + 600}, {"preferred_username": USER})
    for token in (
        *(jwt.encode(good | change, key, "RS256") for change in changes),
        jwt.encode({"preferred_username": "bearer"}, key, "RS256"),
        jwt.encode(good, None, "none"),
        f"jwt-pkey-fpath:{(files / 'public.pem').read_text()}",
    ):
        assert "JWT token validation failed" in attempt(ruled, "bearer", token)


def load(files, general="", user="password: x"):
    (files / "config.yaml").write_text(
        f"general: {{{general}}}\npools: {{db: {{users: [{{username: a, pool_size: 1, {user}}}]}}}}"
    )
    return load_settings(files / "config.yaml")


def test_a_token_made_for_the_server_is_one_that_a_pooler_accepts(ruled, files):
    keys = 'password: x, server_username: bearer, server_password: "jwt-priv-key-fpath:private.pem"'
    (user,) = load(files, user=keys).pools["db"].users
    assert attempt(ruled, "bearer", Credentials(user).server_password()) == "ok"


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"general": 'pg_hba: "local all all"'}, "line 1 of the rules"),
        ({"general": 'pg_hba: "# nothing"'}, "has no rules"),
        ({"general": 'pg_hba: "hostssl all all all cert"'}, "needs tls_ca_cert"),
        ({"general": "pg_hba: {path: absent}"}, "cannot read"),
        ({"general": "pg_hba: {path: hba}"}, 'hba:2: auth_ident_file has no map "staff"'),
        ({"general": "pg_hba: {path: hba}, hba: [10.0.0.0/8]"}, "cannot be combined"),
        ({"general": "proxy_protocol_networks: [all]"}, "expected an address"),
        ({"user": 'password: "jwt-pkey-fpath:private.pem"'}, "an RSA public key"),
        ({"user": 'password: "jwt-pkey-fpath:hba"'}, "an RSA public key"),
        ({"user": 'password: "jwt-priv-key-fpath:private.pem"'}, "is written jwt-pkey-fpath:"),
    ],
)
def test_bad_login_settings_fail_the_load(files, keys, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load(files, **keys)


@pytest.fixture(scope="module")
def proxied(module_pooler, postgres, tls_keys):
    return module_pooler(
        pool_of(postgres, {USER: PASSWORD}),
        proxy_protocol_networks=["127.0.0.1"],
        hba=["192.0.2.0/24", "127.0.0.0/8"],
        **tls_keys,
    )


def through_proxy(pooler, source, login=("db", USER, PASSWORD)):
    with WireClient(pooler.host, pooler.port) as client:
        if source:
            client.socket.sendall(f"PROXY {source} 127.0.0.1 4000 6432\r\n".encode())
        return client.log_in(*login).sqlstates


def test_rules_and_logs_use_the_address_that_the_proxy_names(proxied):
    assert not through_proxy(proxied, "TCP4 192.0.2.9")
    assert through_proxy(proxied, "TCP4 198.51.100.1") == ["28000"]
    assert through_proxy(proxied, "UNKNOWN") == ["28000"]
    wait_until(lambda: "login from 198.51.100.1:4000 failed" in proxied.log)


def test_only_a_proxy_may_send_a_header_and_it_must(proxied, ruled):
    assert through_proxy(proxied, None) == ["08P01"]
    assert through_proxy(ruled, "TCP4 127.0.0.1") == ["08P01"]


def test_the_default_console_password_does_not_work_through_a_proxy(proxied):
    assert through_proxy(proxied, "TCP4 127.0.0.1", ("pgbaton", "admin", "admin")) == ["28P01"]


@pytest.mark.parametrize(("source", "sqlstates"), [("192.0.2.9", []), ("198.51.100.1", ["28000"])])
def test_the_named_address_outlasts_the_start_of_tls(proxied, authority, source, sqlstates):
    context = ssl.create_default_context(cafile=authority.certificate)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    with WireClient(proxied.host, proxied.port) as client:
        client.socket.sendall(f"PROXY TCP4 {source} 127.0.0.1 1 2\r\n".encode() + SSL_REQUEST)
        assert client.socket.recv(1) == b"S"
        client.socket = context.wrap_socket(client.socket, server_hostname="localhost")
        assert client.log_in("db", USER, PASSWORD).sqlstates == sqlstates
