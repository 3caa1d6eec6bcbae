"""Logins that the system's libpam judges, from service files in a scratch folder."""

import pytest

from tests.support.client import WireClient
from tests.support.pooler import PASSWORD, USER, pool

CHECK = """#!/bin/sh
echo "$PAM_USER $PAM_RHOST" >> "$0.log"
test "$(tr -d '\\000')" = "$1-$PAM_USER"
"""


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """Under the service `main`, the password of `ann` is `main-ann`."""
    folder = tmp_path_factory.mktemp("pam")
    check = folder / "check"
    check.write_text(CHECK)
    check.chmod(0o700)
    for name in ("main", "own"):
        (folder / name).write_text(
            f"auth required pam_exec.so quiet expose_authtok {check} {name}\n"
            "account required pam_succeed_if.so quiet user != expired\n"
        )
    (folder / "broken").write_text("auth required pam_absent.so\n")
    return folder


@pytest.fixture(scope="module")
def pools(postgres, services):
    def with_service(name):
        return pool(postgres, user={"password": "", "auth_pam_service": str(services / name)})

    return {
        "open": pool(postgres, users=[], default_pool_size=1, server_username=USER),
        "listed": pool(postgres),
        "own": with_service("own"),
        "broken": with_service("broken"),
    }


@pytest.fixture(scope="module")
def guarded(module_pooler, pools, services):
    return module_pooler(pools, auth_type="pam", auth_pam_service=str(services / "main"))


def attempt(running, database, user, password):
    with WireClient(running.host, running.port) as client:
        return client.log_in(database, user, password).sqlstates


@pytest.mark.parametrize(
    ("database", "user", "password", "sqlstates"),
    [
        ("open", "ann", "main-ann", []),
        ("open", "ann", "main-bob", ["28P01"]),
        ("open", "expired", "main-expired", ["28P01"]),
        ("listed", USER, f"main-{USER}", []),
        ("listed", USER, PASSWORD, ["28P01"]),
        ("own", USER, f"own-{USER}", []),
        ("own", USER, f"main-{USER}", ["28P01"]),
        ("broken", USER, f"main-{USER}", ["58000"]),
    ],
)
def test_the_service_decides(guarded, database, user, password, sqlstates):
    assert attempt(guarded, database, user, password) == sqlstates


def test_pam_learns_the_address_and_is_spared_hopeless_logins(guarded, services):
    assert attempt(guarded, "open", "blank", "") == ["28P01"]
    assert attempt(guarded, "listed", "stranger", "main-stranger") == ["28P01"]
    assert attempt(guarded, "open", "cy", "main-cy") == []
    asked = (services / "check.log").read_text()
    assert asked.endswith("cy 127.0.0.1\n")
    assert "blank" not in asked and "stranger" not in asked


def test_one_user_s_service_leaves_the_others_their_passwords(pooler, pools):
    running = pooler(pools)
    assert attempt(running, "own", USER, f"own-{USER}") == []
    assert attempt(running, "own", USER, PASSWORD) == ["28P01"]
    assert attempt(running, "listed", USER, PASSWORD) == []
