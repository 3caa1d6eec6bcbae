"""userlist.txt, and hba and ident files under PgBouncer's rules."""

import pytest

from pgbaton.admin.loader.source import load_settings
from pgbaton.protocol.auth.hba import parse_hba
from tests.support.ini_files import in_a_scratch_folder, ini, load, refusal, save  # noqa: F401

WITH_USERS = ini("auth_file = users")
WITH_HBA = ini("auth_type = hba\nauth_hba_file = hba\nauth_ident_file = ident")
LAST_RULE = "host all all 0.0.0.0/0 md5"


def test_a_user_list_is_read_as_pgbouncer_does():
    users = '"a" "1"\n\n; c\n"say ""hi""" " x " trailing "text"\n"none" ""\n"a" "2"\n# the end\n'
    passwords = {name: role.password for name, role in load(WITH_USERS, users=users).users.items()}
    assert passwords == {"a": "2", 'say "hi"': " x ", "none": ""}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("# people", "PgBouncer ignores every user below a # line"),
        ("app hunter2", 'expected "name" "secret"'),
        ('"app" "hunter2', 'expected "name" "secret"'),
        ('"app","hunter2"', 'expected "name" "secret"'),
        ("“app” “hunter2”", 'expected "name" "secret"'),
        ('"" "hunter2"', "expected a name of 1 to 127 bytes"),
        ('"app" "MD5' + "0A" * 16 + '"', "malformed MD5 hash"),
        ('"app" "SCRAM-SHA-256$hunter2"', "malformed verifier"),
    ],
)
def test_a_bad_line_in_a_user_list_is_named_but_not_quoted(line, expected):
    message = refusal(WITH_USERS, users=f'"a" "1"\n{line}\n"b" "2"')
    assert message.startswith(f"4: auth_file: users:2: {expected}")
    assert "hunter2" not in message


def test_a_missing_user_list_is_refused():
    assert refusal(WITH_USERS).startswith("4: auth_file: users: cannot read the file")


def test_listing_a_user_gives_it_no_password():
    text = ini("auth_file = users\nauth_user = a", rest="[users]\na = pool_size=1\nb = pool_size=2")
    settings = load(text, users='"a" "1"')
    assert [(each.password, each.pool_size) for each in settings.users.values()] == [
        ("1", 1),
        (None, 2),
    ]
    assert settings.pools["shop"].auth_query.password == "1"


def test_native_config_finds_a_user_list_beside_itself(tmp_path):
    (tmp_path / "etc").mkdir()
    save("etc/users", '"a" "1"\n"b" "2"')
    save("etc/c.yaml", "general: {auth_file: users}\nusers: {b: {password: own}}\npools: {}")
    users = load_settings("etc/c.yaml").users
    assert (users["a"].password, users["b"].password) == ("1", "own")


@pytest.mark.parametrize(
    "line",
    [
        "hostgssenc all all 0.0.0.0/0 trust",
        "HOST all all 0.0.0.0/0 trust",
        "host samerole all 0.0.0.0/0 trust",
        "host all +admins 0.0.0.0/0 trust",
        "host all @absent 0.0.0.0/0 trust",
        "host all all example.org trust",
        "host all all samenet trust",
        "host all all 10.0.0.1/8 trust",
        "host all all 10.0.0.0/33 trust",
        "host all all 0.0.0.0/0 ident",
        "host all all 0.0.0.0/0 md5 clientcert=verify-ca",
        "local all all",
    ],
)
def test_a_rule_that_pgbouncer_skips_is_skipped_with_a_note(line):
    settings = load(WITH_HBA, hba=f"# rules\n{line}\n{LAST_RULE}", ident="")
    assert [rule.line for rule in parse_hba(settings.general.pg_hba.content)] == [3]
    [note] = settings.origin.notes
    assert "hba:2: skipped, as in PgBouncer" in note


@pytest.mark.parametrize(
    "line", ["host all /^a 0.0.0.0/0 reject", "host all all 10.0.0.0 255.0.255.0 reject"]
)
def test_any_other_unreadable_rule_is_refused(line):
    assert "hba:1: " in refusal(WITH_HBA, hba=f"{line}\n{LAST_RULE}", ident="")


def test_lists_and_maps_are_read():
    settings = load(
        WITH_HBA, hba="local sameuser @names peer map=m", names="a, b", ident="m root all\nm half"
    )
    [rule] = parse_hba(settings.general.pg_hba.content)
    assert (rule.users.literals, rule.map_name) == ({"a", "b"}, "m")
    [note] = settings.origin.notes
    assert "ident:2: skipped" in note


def test_rules_apply_only_when_auth_type_says_so():
    settings = load(ini("auth_hba_file = absent"))
    assert settings.general.pg_hba is None
    assert "has no effect unless auth_type is hba" in settings.origin.notes[0]
