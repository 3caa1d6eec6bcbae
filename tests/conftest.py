"""Fixtures for every test that needs a real PostgreSQL or a running pooler."""

import os
from contextlib import ExitStack, contextmanager

import pytest

pytest.register_assert_rewrite("tests.support")

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres  # noqa: E402
from tests.support.pgbouncer import module_on_ini, on_ini  # noqa: E402, F401
from tests.support.pooler import PASSWORD, USER, Pooler  # noqa: E402

# Every role is trusted unless it is in one of these groups:
# CREATE ROLE someone LOGIN PASSWORD '...' IN ROLE auth_scram.
AUTH_GROUPS = {"auth_password": "password", "auth_md5": "md5", "auth_scram": "scram-sha-256"}

running_poolers = []


@pytest.fixture(scope="session")
def postgres():
    """One server per test process, with the trusted superusers `postgres` and `app`."""
    hba = [
        line
        for group, method in AUTH_GROUPS.items()
        for line in (f"host all +{group} all {method}", f"local all +{group} {method}")
    ]
    with ScratchPostgres({"max_connections": 300, "autovacuum": "off"}, hba) as server:
        server.sql(
            "".join(f"CREATE ROLE {group};" for group in AUTH_GROUPS)
            + f"CREATE ROLE {USER} LOGIN SUPERUSER PASSWORD '{PASSWORD}'"
        )
        yield server


@contextmanager
def pooler_factory(tmp_path_factory):
    with ExitStack() as cleanup:

        def start(pools, **general):
            started = Pooler(tmp_path_factory.mktemp("pooler"), pools, general)
            running_poolers.append(started)
            cleanup.callback(running_poolers.remove, started)
            cleanup.callback(started.stop)
            started.wait_until_ready()
            return started

        yield start


@pytest.fixture
def pooler(tmp_path_factory):
    """`pooler({"name": pool(postgres, size=2)}, **general)` starts a pooler for this test."""
    with pooler_factory(tmp_path_factory) as start:
        yield start


@pytest.fixture(scope="module")
def module_pooler(tmp_path_factory):
    """Like `pooler`, for a pooler that a module's tests share."""
    with pooler_factory(tmp_path_factory) as start:
        yield start


@pytest.fixture(scope="session")
def session_pooler(tmp_path_factory):
    """Like `pooler`, for a pooler that several modules share."""
    with pooler_factory(tmp_path_factory) as start:
        yield start


@pytest.fixture(autouse=True)
def poolers_log_no_traceback():
    """Blame the test that caused a traceback, even in a shared pooler."""
    yield
    for running in running_poolers:
        running.check_log()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The wire and session-state tests share one pooler. Any other test joins by the marker."""
    for item in items:
        if "shared_pooler" in item.fixturenames:
            item.add_marker("every_postgres")


def fail_if_skipped_in_ci(report):
    if report.skipped and os.environ.get("CI", "").lower() in ("true", "1"):
        report.outcome = "failed"
        report.longrepr = f"nothing may be skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped_in_ci((yield))
