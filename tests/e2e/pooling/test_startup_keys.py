"""The keys that change what a client says, or is told, at login."""

import pytest

from tests.support.differential import QUICK_LOGIN
from tests.support.pooler import pool


@pytest.fixture(scope="module")
def tuned(postgres, module_pooler):
    return module_pooler(
        {"db": pool(postgres, user=QUICK_LOGIN)},
        ignore_startup_parameters=["Work_Mem", "no_such_setting", "options"],
        application_name_add_host=True,
        login_notify_message="Welcome, 100% pooled",
    )


def test_listed_parameters_are_dropped_and_others_kept(tuned, connect, observer):
    options = "-x --work-mem=77MB stray -c lock_timeout=3s -c half --=1"
    client = connect("db", tuned, no_such_setting="1", options=options, search_path="kept")
    shown = [client.value(f"SHOW {name}") for name in ("work_mem", "lock_timeout", "search_path")]
    assert shown == [observer.value("SHOW work_mem"), "3s", "kept"]


def test_the_name_gains_the_address_and_the_login_needs_no_backend(tuned, connect):
    holder = connect("db", tuned)
    holder.hold_backend()
    named = connect("db", tuned, application_name="billing")
    holder.must("COMMIT")
    for client, name in ((holder, "app"), (named, "billing")):
        expected = f"{name} - 127.0.0.1:{client.socket.getsockname()[1]}"
        assert client.parameters["application_name"] == expected
        assert client.value("SHOW application_name") == expected


def test_every_login_gets_the_notice(tuned, connect):
    for _ in range(2):
        [notice] = [reply for reply in connect("db", tuned).greeting if reply.kind == "N"]
        assert b"SNOTICE\0" in notice.body
        assert b"MWelcome, 100% pooled\0" in notice.body
