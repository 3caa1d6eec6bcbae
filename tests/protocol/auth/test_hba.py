import random

import pytest

from pgbaton.protocol.auth.hba import Attempt, address_of, first_match, parse_hba
from pgbaton.protocol.auth.ident import parse_ident
from pgbaton.protocol.auth.rule_text import RuleError, with_files_included

RULES = """\
local     all          all                       peer map=staff
host      all          "all"   all               reject  # Only the user of that name.
hostssl   shop, blog   a,"b c" 10.1.2.3/8        cert
hostnossl sameuser     all     10.0.0.0 255.255.0.0 md5
host      replication  all     all               password
host      all          all \\
                               ::ffff:192.0.2.0/120 trust
host      all          all     fd00:: ffff::     scram_sha_256
"""


@pytest.mark.parametrize(
    ("database", "user", "host", "flags", "line"),
    [
        ("shop", "a", "", {}, 1),
        ("all", "all", "10.0.0.1", {}, 2),
        ("blog", "b c", "10.9.9.9", {"tls": True}, 3),
        ("blog", "b c", "10.9.9.9", {}, None),
        ("a", "a", "::ffff:10.0.3.3", {}, 4),
        ("a", "a", "10.1.3.3", {}, None),
        ("a", "a", "10.0.3.3", {"tls": True}, None),
        ("a", "a", "10.0.3.3", {"physical_replication": True}, 5),
        ("a", "a", "", {"physical_replication": True}, None),
        ("replication", "a", "10.0.3.3", {}, None),
        ("x", "a", "192.0.2.7", {}, 6),
        ("x", "a", "fd00::1", {}, 8),
    ],
)
def test_the_first_matching_rule_decides(database, user, host, flags, line):
    rule = first_match(parse_hba(RULES), Attempt(database, user, address_of(host), **flags))
    assert (rule and rule.line) == line


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("hots all all all trust", "connection type"),
        ("host all all db.example trust", "host names"),
        ("host all all 10.0.0.1 trust", "/length"),
        ("host all all 10.0.0.0/33 trust", "expected an address"),
        ("host all all 10.0.0.0 0.0.0.255 trust", "not contiguous"),
        ("host all all all", "before its method"),
        ("host all all all radius", "expected a method"),
        ("host all all all ldap ldapprefix=cn=", "needs ldapserver"),
        ("host all all all trust,md5", "found a list"),
        ("host all +staff all reject", "role membership"),
        ("host samerole all all reject", "samerole"),
        ("host all /^a all reject", "regular expressions"),
        ('host "all all all trust', "not closed"),
        ("host all all all peer", "needs a local line"),
        ("hostssl all all all md5 clientcert=verify-full", "clientcert"),
        ("host all all all md5 map=a", "only to the cert and peer"),
    ],
)
def test_a_line_that_is_not_understood_is_an_error(line, complaint):
    with pytest.raises(RuleError, match=complaint) as raised:
        parse_hba(f"# A comment\n\n{line}\n")
    assert raised.value.line == 3


def including(text, **files):
    return with_files_included(text, lambda name, parent: (name, files[name]))


def test_included_names_cannot_shift_the_fields_of_their_line():
    text = including("\nhost @none @some all md5", none="", some='a, "b ""c"\n@more', more="d # e")
    (rule,) = parse_hba(text)
    assert (rule.line, rule.users.literals) == (2, {"a", 'b "c', "d"})
    assert not rule.databases.include("shop")


def test_a_file_that_includes_itself_is_an_error():
    with pytest.raises(RuleError, match="include each other"):
        including("local all @loop trust", loop="@loop")


def test_a_map_replaces_the_comparison_of_names():
    maps = parse_ident('staff alice report\nstaff "The Robot" all\nstaff bob "all"')
    assert maps.allows("staff", "alice", "report")
    assert maps.allows("staff", "The Robot", "anyone")
    assert maps.allows(None, "alice", "alice")
    assert not maps.allows("staff", "alice", "alice")
    assert not maps.allows("staff", "bob", "report")


def outcome(parse, text):
    try:
        return parse(text)
    except RuleError:
        return None


def test_damaged_rules_mean_the_same_after_inclusion_or_are_refused():
    chance = random.Random(1)
    for _ in range(1000):
        text = list(RULES)
        for _ in range(2):
            text[chance.randrange(len(text))] = chance.choice('",#/ \n:0=+')
        damaged = "".join(text)
        outcome(parse_ident, damaged)
        assert outcome(lambda t: parse_hba(including(t)), damaged) == outcome(parse_hba, damaged)
