"""A PAM or LDAP setting that cannot work fails the load, which names the cause and no secret."""

import sys

import pytest
import yaml

from pgbaton.actors.runtime.auth.external import ldap, pam
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings

OPTIONS = "ldapserver=localhost ldapbasedn=o=x"


@pytest.fixture
def complaint(tmp_path):
    def load(**general):
        path = tmp_path / "pgbaton.yaml"
        path.write_text(yaml.safe_dump({"general": general, "pools": {"db": {}}}))
        with pytest.raises(ConfigError) as raised:
            load_settings(path)
        return str(raised.value)

    return load


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("ldapbasedn=o=x", "needs ldapserver"),
        ("ldapserver=localhost", "needs ldapbasedn, ldapprefix or ldapsuffix"),
        (f"{OPTIONS} ldapprefix=cn=", "ldapbasedn cannot be combined"),
        (f"{OPTIONS} ldapbindpasswd=top,hush", "option 4 is not NAME=VALUE"),
        (f'{OPTIONS} ldapbindpasswd="hush', "quote is not closed"),
        (f"{OPTIONS} ldapport=70000", "port from 1 to 65535"),
        (f"{OPTIONS} ldaptls=yes", "ldaptls=0 or ldaptls=1"),
        (f"{OPTIONS} ldaptls=1 ldapscheme=ldaps", "encrypted from the start"),
        (f"{OPTIONS} ldapscheme=ldapi", "ldapscheme=ldap or"),
        (f"{OPTIONS} ldapsearchfilter=(uid=ann)", "one password would fit every name"),
        (f"{OPTIONS} ldapsearchfilter=(a=$username) ldapsearchattribute=b", "cannot be combined"),
        (f"{OPTIONS} ldapsearchattribute=a)(b", "one attribute's name"),
        ("ldapurl=ldap://localhost/o=x?uid?deep", "expected ldapurl="),
        ("ldapurl=ldap://ann:hush@localhost/o=x", "HOST or HOST:PORT"),
    ],
)
def test_bad_ldap_options_are_explained_wherever_they_stand(complaint, options, cause):
    for text in (
        complaint(auth_type="ldap", auth_ldap_options=options),
        complaint(pg_hba=f"local all all ldap {options}"),
    ):
        assert cause in text
        assert "hush" not in text


@pytest.mark.parametrize(
    ("general", "cause"),
    [
        ({"auth_type": "ldap"}, "auth_type: ldap needs its options"),
        ({"pg_hba": "local all all ldap"}, "pg_hba: ldap needs its options"),
        ({"pg_hba": "local all ldap ldapbindpasswd=hush"}, 'found "ldapbindpasswd"'),
        ({"dialect": "pgbouncer", "pg_hba": 'local a b ldap "\nlocal a b trust'}, "not closed"),
        ({"auth_type": "pam", "auth_pam_service": "pam.d/x"}, "or the absolute path"),
        ({"auth_type": "pam", "auth_pam_service": "/absent/x"}, "there is no file"),
    ],
)
def test_what_is_missing_is_named(complaint, general, cause):
    assert cause in complaint(**general)


@pytest.mark.parametrize(("extra", "module"), [("pam", pam), ("ldap", ldap)])
def test_a_missing_extra_is_named(complaint, monkeypatch, extra, module):
    module.library.cache_clear()
    monkeypatch.setitem(sys.modules, extra, None)
    assert f"pip install '.[{extra}]'" in complaint(auth_type=extra, auth_ldap_options=OPTIONS)
