"""Every form of configured password against every way PostgreSQL can ask for one."""

import psycopg
import pytest

from tests.support.client import WireClient, md5_hash
from tests.support.pooler import pool

pytestmark = pytest.mark.every_postgres

SECRET = "correct-horse"
# Role: its group in pg_hba.conf, and how PostgreSQL stores its password.
ROLES = {
    "by_trust": (None, "scram-sha-256"),
    "by_password": ("auth_password", "scram-sha-256"),
    "by_md5": ("auth_md5", "md5"),
    "by_scram": ("auth_scram", "scram-sha-256"),
}
FORMS = ("plain", "md5", "verifier")
PASSES_THROUGH = [
    *(("plain", role) for role in ROLES),
    ("md5", "by_trust"),
    ("md5", "by_md5"),
    ("verifier", "by_trust"),
    ("verifier", "by_scram"),
]
CANNOT_PASS_THROUGH = [("md5", "by_scram"), ("verifier", "by_md5"), ("verifier", "by_password")]


@pytest.fixture(scope="module")
def gateway(postgres, observer, module_pooler):
    for role, (group, storage) in ROLES.items():
        observer.must(
            f"SET password_encryption = '{storage}'; DROP ROLE IF EXISTS {role};"
            f"CREATE ROLE {role} LOGIN PASSWORD '{SECRET}' {f'IN ROLE {group}' if group else ''}"
        )
    pools = {}
    for role in ROLES:
        source = "by_scram" if role == "by_md5" else role
        verifier = observer.value(f"SELECT rolpassword FROM pg_authid WHERE rolname = '{source}'")
        for form, password in zip(FORMS, (SECRET, md5_hash(role, SECRET), verifier), strict=True):
            pools[f"{form}_{role}"] = pool(postgres, 2, user=dict(username=role, password=password))
        mapped = {"password": "front-door", "server_username": role, "server_password": SECRET}
        pools[f"mapped_{role}"] = pool(postgres, user=mapped)
    stale = {"server_username": "by_scram", "server_password": "stale-secret"}
    pools["stale"] = pool(postgres, user={"password": SECRET, **stale})
    running = module_pooler(pools, log_client_connections=True)
    yield running
    for secret in (SECRET, "front-door", "stale-secret", verifier, md5_hash("by_md5", SECRET)):
        assert secret not in running.log


def greeting(gateway, database, user, password):
    with WireClient(gateway.host, gateway.port) as client:
        return client.log_in(database, user, password)


@pytest.mark.parametrize(("form", "role"), PASSES_THROUGH)
def test_login_reaches_the_server(gateway, form, role):
    dsn = gateway.dsn(f"{form}_{role}", role, SECRET)
    with psycopg.connect(dsn) as first, psycopg.connect(dsn) as second:
        for connection in (first, second):  # Both stay in a transaction: two backend logins.
            assert connection.execute("SELECT current_user").fetchone() == (role,)


@pytest.mark.parametrize("role", ROLES)
def test_server_credentials_are_separate_from_the_clients(gateway, role):
    with psycopg.connect(gateway.dsn(f"mapped_{role}", password="front-door")) as connection:
        assert connection.execute("SELECT current_user").fetchone() == (role,)
    assert greeting(gateway, f"mapped_{role}", "app", SECRET).sqlstates == ["28P01"]


@pytest.mark.parametrize(("form", "role"), CANNOT_PASS_THROUGH)
def test_hash_the_server_cannot_use_fails_with_the_reason(gateway, form, role):
    error = greeting(gateway, f"{form}_{role}", role, SECRET).error
    assert error["S"] == "FATAL"
    assert "password" in error["M"] and "Timeout" not in error["M"]


def test_refusal_by_the_server_is_named(gateway):
    error = greeting(gateway, "stale", "app", SECRET).error
    assert 'password authentication failed for user "by_scram"' in error["M"]


@pytest.mark.parametrize("form", FORMS)
def test_wrong_password_is_refused_even_if_the_server_trusts(gateway, form):
    error = greeting(gateway, f"{form}_by_trust", "by_trust", "wrong").error
    assert (error["S"], error["C"]) == ("FATAL", "28P01")


def test_stored_hash_is_not_a_password(gateway):
    stored = md5_hash("by_trust", SECRET)
    assert greeting(gateway, "md5_by_trust", "by_trust", stored).sqlstates == ["28P01"]


@pytest.mark.parametrize("form", FORMS)
def test_unknown_user_looks_like_a_wrong_password(gateway, form):
    def appearance(user):
        replies = greeting(gateway, f"{form}_by_trust", user, "wrong")
        requests = [(reply.body[:4], len(reply.body)) for reply in replies.of_kind("R")]
        return requests, {key: text.replace(user, "") for key, text in replies.error.items()}

    assert appearance("stranger") == appearance("by_trust")


def test_unknown_database_is_refused(gateway):
    replies = greeting(gateway, "nowhere", "by_trust", SECRET)
    assert replies.error["S"] == "FATAL"
    assert "Z" not in replies.kinds
