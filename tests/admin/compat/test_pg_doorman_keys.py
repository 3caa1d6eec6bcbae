"""Every key of pg_doorman is honoured, noted or refused, as the manual says."""

import copy
import json
import re
import tomllib
from pathlib import Path

import msgspec
import pytest
import yaml

from pgbaton.admin.compat.pg_doorman.keys import KEYS
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings
from pgbaton.protocol.auth.hba import parse_hba
from tests.support.certificates import Authority

SAMPLE = Path(__file__).with_name("pg_doorman.toml")
MANUAL = Path(__file__).parents[3] / "docs/start/from-pg-doorman.md"
PLACES = {
    "general": ("general",),
    "pools.<name>": ("pools", "shop"),
    "pools.<name>.users[]": ("pools", "shop", "users", "0"),
    "pools.<name>.auth_query": ("pools", "shop", "auth_query"),
    "web": ("prometheus",),
    "talos": ("talos",),
}
VERDICTS = {
    "Honoured": "honoured",
    "No effect": "meaningless",
    "Unsupported": "unsupported",
    "Refused": "blocking",
}
# What the sample's less plain spellings stand for.
READ_AS = {
    **{"1MB": 1 << 20, "256m": 256 << 20, "Transaction": "transaction", "Session": "session"},
    **{"1s": 1000, "3s": 3000, "10s": 10_000, "30s": 30_000, "60s": 60_000},
    **{"10 M": 600_000, "20m": 1_200_000, "1h": 3_600_000},
}


def keys_that_are(*supports):
    return [
        (section, name)
        for section, keys in KEYS.items()
        for name, verdict in keys.items()
        if verdict.support in supports
    ]


def section_of(tree, section):
    for step in PLACES[section]:
        tree = tree[int(step) if isinstance(tree, list) else step]
    return tree


@pytest.fixture(scope="module")
def every_key(tmp_path_factory):
    """The sample, with the keys that name files on this machine."""
    tree = tomllib.loads(SAMPLE.read_text())
    authority = Authority(tmp_path_factory.mktemp("certificates"))
    names = ("tls_certificate", "tls_private_key", "tls_ca_cert")
    paths = map(str, (*authority.issue("baton"), authority.certificate))
    files = dict(zip(names, paths, strict=True))
    tree["general"] |= files
    for section in ("general", "pools.<name>"):
        section_of(tree, section).update({f"server_{name}": files[name] for name in names})
    section_of(tree, "pools.<name>.users[]")["auth_pam_service"] = "login"
    return tree


@pytest.fixture
def load(tmp_path):
    def load(tree):
        path = tmp_path / "pg_doorman.yaml"
        path.write_text(yaml.safe_dump(tree))
        return load_settings(path)

    return load


def test_the_table_and_the_sample_have_the_same_keys(every_key):
    assert {name: set(section_of(every_key, name)) for name in PLACES} == {
        name: set(keys) for name, keys in KEYS.items()
    }


def test_toml_and_yaml_read_alike(load):
    loaded, again = load_settings(SAMPLE), load(tomllib.loads(SAMPLE.read_text()))
    assert (loaded.general, loaded.pools, loaded.web) == (again.general, again.pools, again.web)


def test_each_honoured_key_reaches_the_setting_of_its_name(every_key, load):
    loaded = json.loads(msgspec.json.encode(load(every_key)))
    loaded["prometheus"] = loaded["web"]
    for section, name in keys_that_are("honoured"):
        written, read = section_of(every_key, section)[name], section_of(loaded, section)[name]
        if name == "pg_hba":  # Loading spells the rules anew, to fill in each @file.
            assert parse_hba(read["content"]) == parse_hba(written["content"]) != ()
        elif name not in ("users", "auth_query"):  # Sections of their own.
            assert read == READ_AS.get(str(written), written), (section, name)


def test_each_other_key_is_noted_once_however_many_pools_have_it(every_key, load):
    pools = dict.fromkeys(("shop", "blog"), every_key["pools"]["shop"])
    notes = load(every_key | {"pools": pools}).origin.notes
    others = keys_that_are("meaningless", "unsupported", "blocking")
    assert sorted(note.split()[0] for note in notes) == sorted(map(".".join, others))


@pytest.mark.parametrize(("section", "name"), keys_that_are("blocking"))
def test_a_key_that_decides_logins_or_routes_is_refused_by_name(every_key, load, section, name):
    tree = copy.deepcopy(every_key)
    keys = section_of(tree, section)
    keys[name] = True if keys[name] is False else ["http://patroni.invalid:8008"]
    key = re.escape(".".join((*PLACES[section], name)))
    with pytest.raises(ConfigError, match=rf":\d+: {key}: pgbaton does not support"):
        load(tree)


def test_the_manual_gives_each_key_its_verdict():
    rows = re.findall(r"^\| `(\S+)` \| (.+?) \| (\w[\w ]+) \|", MANUAL.read_text(), re.MULTILINE)
    listed = [
        (section, name, VERDICTS[verdict])
        for section, names, verdict in rows
        if section in KEYS
        for name in re.findall(r"`(\w+)`", names)
    ]
    assert sorted(listed) == sorted(
        (*key, support) for support in VERDICTS.values() for key in keys_that_are(support)
    )


def test_its_yaml_is_told_of_addresses_that_have_another_default_here(load):
    tree = {"general": {"worker_threads": 4}, "prometheus": {"enabled": True}, "pools": {}}
    assert load(tree).origin.notes[1:] == (
        "general.host is left out, so it is 127.0.0.1; pg_doorman's is 0.0.0.0",
        "general.port is left out, so it is 6432; pg_doorman's is 5432",
        "web.host is left out, so it is 127.0.0.1; pg_doorman's is 0.0.0.0",
    )
    assert load(tree | {"general": {}}).origin.notes == ()
