import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pgbaton.admin.config.errors import ConfigError, ConfigProblem
from pgbaton.admin.config.toml_reader import parse_toml
from pgbaton.admin.loader.source import load_settings

TOML = '''\
[general]  # [not] a = "header"
port = 6432
unix_socket_mode = 0o644
pg_hba = """
host all all all md5 # ""quoted""
"""
hba = [
]

[[pools."my.shop".users]]
username = "zoë"
password = 'hunter2'
pool_size = 5

[[pools . 'my.shop' . users]]
username = "bob"
password = "a\\"b"
pool_size = 1_000
'''
YAML = "pools:\n  shop:\n    users:\n      - {username: app, password: x, pool_size: 1}\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(content, name="main.toml"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_settings(name)


def refusal(content, name="main.toml"):
    with pytest.raises(ConfigError) as caught:
        load(content, name)
    return str(caught.value)


@pytest.mark.parametrize("name", ["main.toml", "MAIN.TOML", "main.conf", "main"])
def test_both_formats_load_under_any_ending(name):
    assert load(YAML, name) == load(YAML, "main.yaml")
    loaded = load(TOML, name)
    assert loaded.general.unix_socket_mode == "0o644"
    users = [
        (user.username, user.password, user.pool_size) for user in loaded.pools["my.shop"].users
    ]
    assert users == [("zoë", "hunter2", 5), ("bob", 'a"b', 1000)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_toml_saved_on_windows_reads_the_same(encoding):
    assert load(TOML.replace("\n", "\r\n").encode(encoding)) == load(TOML)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("1_000", "0", "18: pools.my.shop.users[1].pool_size: expected at least 1"),
        ("pool_size = 1_000", "", "15: pools.my.shop.users[1].pool_size: this key is required"),
        ("port =", "prot =", '2: general.prot: unknown key; did you mean "port"?'),
        ("6432", "1979-05-27 07:32:00", "2: general.port: expected a whole number"),
        ("hba = [\n", "hba = [ # ]\n{a = [1]},", "8: general.hba[0]: expected text"),
        ("'hunter2'", "hunter2", "12: not valid TOML: invalid value; put text"),
        ("'hunter2'", '"hunter2', "12: not valid TOML"),
        ("port = 6432", "port = 1\nport = 2", "3: not valid TOML: cannot overwrite"),
        ("port =", "port\xa0=", "use plain spaces"),
        ("[general]", "general]", "1: not valid TOML"),
        ("6432", "[" * 40 + "]" * 40, "2: nested more than 32"),
        pytest.param("6432", "[" * 5000, "nested more than 32", id="deep"),
        pytest.param("6432", "9" * 5000, "a number is too long", id="long"),
    ],
)
def test_a_problem_in_toml_is_placed_and_keeps_secrets(old, new, expected):
    message = refusal(TOML.replace(old, new))
    assert message.startswith("main.toml:")
    assert expected in message
    assert "hunter2" not in message


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, len(TOML)), st.integers(0, 9), st.text("\n\t .=[]{},'\"#a0\\", max_size=4))
def test_any_edit_of_toml_parses_or_is_refused_with_a_line(start, length, insert):
    try:
        assert parse_toml(TOML[:start] + insert + TOML[start + length :]).entries
    except ConfigProblem as problem:
        assert problem.line >= 1


def test_only_toml_with_a_general_section_gets_pg_doormans_defaults():
    def defaults(loaded):
        name = loaded.pools["shop"].application_name
        return loaded.general.host, loaded.general.port, loaded.web.host, name

    ours, rest = ("127.0.0.1", 6432, "127.0.0.1", None), "[web]\n[pools.shop]\n"
    assert defaults(load("[general]\n" + rest)) == ("0.0.0.0", 5432, "0.0.0.0", "pg_doorman")
    assert defaults(load(rest)) == ours
    assert defaults(load("general: {}\nweb: {}\n" + YAML)) == ours


def test_included_files_merge_in_order_whatever_their_format():
    Path("etc").mkdir()
    Path("a.yaml").write_text(f"general: {{port: 2, backlog: null, idle_timeout: 1s}}\n{YAML}")
    Path("b.toml").write_text(
        'include.files = ["never read"]\ngeneral.idle_timeout = "2s"\n'
        'pools.shop.users = [{username = "late", password = "y", pool_size = 2}]'
    )
    main = 'include.files = ["a.yaml", "b.toml"]\n[general]\nport = 1\nbacklog = 7'
    loaded = load(main, "etc/main.toml")
    general = loaded.general
    assert (general.port, general.backlog, general.idle_timeout) == (2, 7, 2000)
    assert [user.username for user in loaded.pools["shop"].users] == ["app", "late"]
    assert "include in b.toml has no effect" in loaded.origin.notes[0]


@pytest.mark.parametrize(
    ("included", "expected"),
    [
        ("\n[general]\nport = 0", "more:3: general.port: expected at least 1"),
        ("\ngeneral: [", "more:2: not valid YAML"),
        ("\n- a", "more:2: expected a map"),
        ("general: {idle_timeout: 3s}", "more:1: general.idle_timeout: found text, but line 2 of"),
        ("general: [1]", "more:1: general: found a list, but line 2 of the main file has a map"),
        (YAML, "more:4: pools.shop.users[1].username: this pool already has"),
        ("general: {hba: [nonsense]}", "more:1: general.hba[0]: expected an address"),
        ("web: {sso_enabled: true}", "more:1: web.sso_enabled: pgbaton does not support"),
    ],
)
def test_a_problem_names_the_file_that_holds_it(included, expected):
    Path("more").write_text(included)
    main = f"include: {{files: [more]}}\ngeneral: {{idle_timeout: 3000}}\n{YAML}"
    assert refusal(main, "main.yaml").startswith(expected)


@pytest.mark.parametrize("name", ["absent", "pipe", "."])
def test_an_include_that_is_no_file_is_refused(name):
    os.mkfifo("pipe")
    message = refusal(f'[include]\nfiles = ["{name}"]')
    assert message.startswith("main.toml:2: include.files[0]: ")
    assert os.path.abspath(name) in message
