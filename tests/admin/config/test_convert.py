"""`pgbaton convert` prints native YAML that loads to the same settings."""

import shutil
import stat
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from typer.testing import CliRunner

from pgbaton.actors.topology.settings import Origin
from pgbaton.admin.cli.commands import app
from pgbaton.admin.loader.convert import converted
from pgbaton.admin.loader.source import load_settings
from tests.support.ini_files import NAME, in_a_scratch_folder, ini, save  # noqa: F401

ROOT = Path(__file__).parents[3]
FULL = ini(
    "auth_type = hba\nauth_hba_file = hba\nauth_file = users\nauth_user = a\nserver_lifetime = 0\n"
    "query_wait_timeout = 0\nserver_reset_query =\npkt_buf = 1\nunix_socket_mode = 0660\n"
    "peer_id = 1\nadmin_users = no, 012\nworkers = auto\nstartup_parameters.a.b = ${SECRET}",
    "user=a password='null' timezone=UTC connect_query='SELECT ''${x}'' # y'",
    "[databases]\n* = port=7\n'<<' = host=a\n[users]\n'~' = pool_size=1\n[peers]\n2 = host=b",
)


def convert(*arguments):
    return CliRunner().invoke(app, ["convert", *arguments], catch_exceptions=False)


def assert_same_settings(original):
    save("native.yaml", text := "\n".join(converted(original)))
    assert load_settings("native.yaml") == replace(
        load_settings(original), origin=load_settings("native.yaml").origin
    )
    return text


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2")


def test_an_ini_keeps_its_meaning_its_files_and_its_secrets():
    save(NAME, FULL)
    save("hba", "host all +a all reject\nhost all all all md5")
    save("users", '"a" "hunter2"')
    text = assert_same_settings(NAME)
    assert "hunter2" not in text
    assert f"auth_file: {Path('users').absolute()}" in text
    assert f"# {NAME}:11: pkt_buf: has no effect" in text
    assert f"# {NAME}:8: server_lifetime: each backend's limit varies" in text
    assert "hba:1: skipped" in text


@pytest.mark.parametrize("source", ["shop", "unlisted"])
def test_the_console_still_looks_its_users_up(source):
    save(NAME, ini(f"auth_user = a\nauth_dbname = {source}", rest="[databases]\n* = host=db"))
    assert f"console_auth_pool: {source}" in assert_same_settings(NAME)


@pytest.mark.parametrize(
    "example",
    [
        "tests/admin/compat/pg_doorman.toml",
        "deploy/examples/pgbouncer.ini",
        "deploy/examples/minimal.yaml",
    ],
)
def test_shipped_files_convert(example):
    shutil.copy(ROOT / "deploy/examples/userlist.txt", ".")
    assert_same_settings(shutil.copy(ROOT / example, "."))
    assert load_settings("native.yaml").origin == Origin()


def test_a_reference_stays_one_even_if_it_gives_the_default(monkeypatch):
    monkeypatch.setenv("PORT", "9127")
    users = "[{username: a, password: '${SECRET}', pool_size: 1}]"
    save("a.yaml", f"prometheus: {{port: '${{PORT}}'}}\npools: {{a: {{users: {users}}}}}")
    text = assert_same_settings("a.yaml")
    assert "port: ${PORT}" in text
    assert "password: ${SECRET}" in text


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
@given(st.text("a0 \t:#'\"\\${}[~é\u2028\ufeff\xa0😀", min_size=1))
def test_any_password_survives(password):
    quoted = password.replace("'", "''")
    save(NAME, ini(shop=f"user=a password='{quoted}'"))
    assert_same_settings(NAME)
    assert load_settings("native.yaml").pools["shop"].server_password == password


def test_the_command_writes_a_private_file_or_names_the_problem():
    save(NAME, ini())
    assert convert(NAME, "-o", "out.yaml").exit_code == 0
    assert stat.S_IMODE(Path("out.yaml").stat().st_mode) == 0o600
    assert load_settings("out.yaml").general == load_settings(NAME).general
    assert convert(NAME, "-o", f"./{NAME}").exit_code == 2
    assert Path(NAME).read_text() == ini()
    save(NAME, ini("resolv_conf = a"))
    done = convert(NAME, "-o", "out.yaml")
    assert (done.exit_code, f"{NAME}:4: resolv_conf" in done.output) == (78, True)
