import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import inspect

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.config.text import MAX_FILE_SIZE
from pgbaton.admin.config.unknown_keys import keys_of, sections_of
from pgbaton.admin.loader.source import load_settings, warnings_for

MANUAL = Path(__file__).parents[3] / "docs/reference/configuration.md"
SAMPLE = """\
general:
  port: 6432
pools:
  shop:
    pool_mode: session
    users:
      - username: zoë
        password: hunter2
        pool_size: 5
"""
MD5_HASH = "md5" + "0a" * 16
VERIFIER = f"SCRAM-SHA-256$4096:c2FsdA==${'A' * 43}=:{'A' * 43}="


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "pgbaton.yaml"

    def load(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(path)

    return load


def refusal(load, content):
    with pytest.raises(ConfigError) as caught:
        load(content)
    return str(caught.value).partition("pgbaton.yaml:")[2]


@pytest.mark.parametrize("text", ["012345", "no", "1e3", "1_000", "12:30", "2024-01-01", "md5pw"])
def test_text_is_kept_as_typed(load, text):
    assert load(SAMPLE.replace("hunter2", text)).pools["shop"].users[0].password == text


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("connect_timeout", "250", 250),
        ("connect_timeout", '"250"', 250),
        ("connect_timeout", "2 S", 2000),
        ("connect_timeout", "1.5m", 90_000),
        ("connect_timeout", "null", 3000),
        ("connect_timeout", "", 3000),
        ("message_size_to_be_stream", "2mb", 2 << 20),
        ("message_size_to_be_stream", "4096", 4096),
        ("tcp_no_delay", "Off", False),
        ("unix_socket_mode", "0660", "0660"),
        ("host", "::1", "::1"),
        ("port", "06432", 6432),
    ],
)
def test_values_are_read_by_their_type(load, key, text, value):
    assert getattr(load(SAMPLE.replace("port: 6432", f"{key}: {text}")).general, key) == value


@pytest.mark.parametrize(
    "variant",
    [
        *(SAMPLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace("session", "SESSION"),
        SAMPLE.replace("- username", "0:\n        username"),
        SAMPLE.replace("pool_size: 5", "<<: {pool_size: 5, password: other}"),
        SAMPLE.removeprefix("general:\n  port: 6432\n"),
        f"---\n{SAMPLE}---\n",
    ],
    ids=range(10),
)
def test_other_spellings_give_the_same_settings(load, variant):
    assert load(variant) == load(SAMPLE)


def test_pools_can_share_an_anchor(load):
    pools = load(SAMPLE.replace("shop:", "shop: &base") + "  copy: *base\n").pools
    assert pools["copy"] == pools["shop"]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("pool_size", "poolsize", '9: pools.shop.users[0].poolsize: unknown key; did you mean "po'),
        ("port: 6432", "pool_size: 3", "it belongs in pools.<name>.users[]"),
        ("port: 6432", "zzz: 3", "2: general.zzz: unknown key; expected one of host, port"),
        ("port: 6432", "patroni_api_urls: [http://a]", "does not support this pg_doorman setting"),
        ("6432", "70000", '2: general.port: expected at most 65535, found "70000"'),
        ("6432", "6.000", "expected a whole number"),
        ("6432", "[1]", "expected a whole number, found a list"),
        ("port: 6432", "connect_timeout: 5x", "expected a duration such as"),
        ("port: 6432", "connect_timeout: 0.1ms", "expected a duration such as"),
        ("port: 6432", "connect_timeout: 0s", "expected at least 1 ms"),
        ("port: 6432", "port: 1\n  port: 2", "3: general.port: duplicate key; it is already set"),
        ("port: 6432", "unix_socket_mode: 0999", "2: general.unix_socket_mode: expected octal"),
        ("port: 6432", f"unix_socket_dir: /{'x' * 99}", "longer than 107 bytes"),
        ("port: 6432", "host: localhost:6432", "without a port"),
        ("  port", "\tport", "use plain spaces"),
        ("pool_mode: ", "pool_mode:\xa0", "use plain spaces"),
        ("session", "sesion", 'found "sesion"; did you mean "session"?'),
        ("pool_size: 5", "", "7: pools.shop.users[0].pool_size: this key is required"),
        ("- username", "  username", "6: pools.shop.users: expected a list"),
        ("zoë", "ë" * 32, "7: pools.shop.users[0].username: expected a name of 1 to 63 bytes"),
        ("zoë", r'"a\0b"', "without a NUL"),
        ("5\n", "5\n      - {username: zoë, password: x, pool_size: 1}", "10: pools.shop.users[1]"),
        ("5\n", "5\n        server_password: x", "needs server_username"),
        ("hunter2", MD5_HASH[:-1], "malformed MD5 hash"),
        ("hunter2", MD5_HASH.upper(), "malformed MD5 hash"),
        ("hunter2", VERIFIER[:-4], "malformed verifier"),
        ("hunter2", '""', "found empty text"),
        (SAMPLE, "", "1: pools: this key is required"),
        (SAMPLE, "[general]\nport = 1\n", "looks like INI or TOML"),
        (SAMPLE, f"{SAMPLE}---\n{SAMPLE}", "11: expected one YAML document"),
    ],
)
def test_a_problem_is_placed_and_explained(load, old, new, expected):
    assert expected in refusal(load, SAMPLE.replace(old, new))


@pytest.mark.parametrize(
    "user",
    [
        *(
            f"username: u\n        pool_size: 1\n        password: {password}"
            for password in ("*hunter2", "!hunter2 x", '"hunter2', "[hunter2]", "{hunter2}")
        ),
        "password: hunter2: x",
        "password: !hunter2!x y",
        r'password: "hunter2\0"',
        "pool_size: 1\n          password:hunter2",
        "{username: u, password:hunter2}",
        "{username: u, password: a,hunter2}",
        "hunter2",
    ],
)
def test_errors_never_repeat_a_secret(load, user):
    assert "hunter2" not in refusal(load, SAMPLE.partition("username")[0] + user)


def test_oversized_input_is_refused(load):
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
    assert "once aliases are expanded" in refusal(load, bomb)
    assert "levels deep" in refusal(load, "[" * 40 + "]" * 40)
    assert refusal(load, "[" * 100_000).startswith("1: ")
    assert "unknown alias" in refusal(load, "pools: &self {a: *self}")
    assert "larger than" in refusal(load, b"#" * (MAX_FILE_SIZE + 1))


def test_a_code_page_is_not_guessed(load):
    assert refusal(load, SAMPLE.encode("cp1252")) == "7: not valid UTF-8; save the file as UTF-8"


@pytest.mark.parametrize(("name", "reason"), [("absent", "No such file"), (".", "Is a directory")])
def test_an_unreadable_file_is_named(tmp_path, name, reason):
    with pytest.raises(ConfigError, match=f"cannot read the file: {reason}"):
        load_settings(tmp_path / name)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.integers(0, len(SAMPLE)), st.integers(0, 9), st.text("\n\t -:[]{},&*!?'\"#%|<é0\\"))
def test_any_edit_loads_or_is_refused_with_a_line(load, start, length, insert):
    try:
        assert load(SAMPLE[:start] + insert + SAMPLE[start + length :]).pools
    except ConfigError as error:
        assert error.line >= 1


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("pool_mode: session", "server_port: 6432", "the pooler's own address"),
        ("pools:", "pools:\n  empty: {}", "pools.empty: has no users"),
        ("hunter2", f"{VERIFIER}\n        server_username: other", "set server_password"),
        ("5\n", f"5\n        server_username: u\n        server_password: {VERIFIER}", "plain"),
    ],
)
def test_doubtful_settings_get_a_warning(load, old, new, expected):
    [warning] = warnings_for(load(SAMPLE.replace(old, new)))
    assert expected in warning


def test_the_manuals_example_loads_without_warnings(load):
    example = re.search(r"```yaml\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    assert warnings_for(load(example)) == []


@pytest.mark.parametrize("value", ["{}", "{notes: [a]}", "{ini_settings: {conffile: other}}"])
def test_no_file_can_set_what_the_reader_records(load, value):
    message = refusal(load, f"{SAMPLE}origin: {value}\n")
    assert message.startswith("10: origin: unknown key")
    assert message.count("origin") == 1


def test_the_manual_covers_every_key():
    sections = sections_of(inspect.type_info(Settings))
    keys = {field.encode_name for _, section in sections for field in keys_of(section)}
    manual = MANUAL.read_text()
    assert {key for key in keys if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize("anchor", ["  port: 6432\n", "    pool_mode: session\n"])
@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ("{1st: a}", "expected a setting's name"),
        ("{Role: a}", "cannot be set here"),
        ("{_pq_.x: a}", "cannot be set here"),
        ("{TimeZone: a, timezone: b}", 'same setting as "TimeZone"'),
        ('{a.b: "x\\0"}', "NUL"),
        pytest.param(f"{{a.b: {'x' * 9484}}}", "at most 9488 bytes", id="too long"),
    ],
)
def test_unfit_startup_parameters_are_refused(load, anchor, parameters, complaint):
    indent = anchor.removesuffix(anchor.lstrip())
    content = SAMPLE.replace(anchor, f"{anchor}{indent}startup_parameters: {parameters}\n")
    assert complaint in refusal(load, content)


def test_clean_up_can_be_turned_off_only_with_session_state(load):
    content = SAMPLE.replace("pool_mode: session", "cleanup_server_connections: false")
    assert "only with session_state: off" in refusal(load, content)
    classic = load(content.replace("port: 6432", "session_state: off"))
    assert not classic.pools["shop"].cleanup_server_connections
