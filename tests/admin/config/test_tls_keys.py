"""A mistake in the TLS keys names the key and its cause."""

import pytest

from pgbaton.actors.topology.settings import Database, General, Settings
from pgbaton.admin.config.tls_keys import tls_conflicts
from tests.support.certificates import Authority


@pytest.mark.parametrize(
    ("keys", "blamed", "cause"),
    [
        ({"tls_mode": "require"}, "tls_mode", "needs tls_certificate"),
        ({"tls_certificate": "a.crt"}, "tls_certificate", "needs tls_private_key"),
        ({"tls_certificate": "a.crt", "tls_private_key": "b.key"}, "tls_private_key", "mismatch"),
        ({"tls_certificate": "a.key", "tls_private_key": "a.key"}, "tls_certificate", "not a PEM"),
        ({"server_tls_mode": "verify-ca"}, "server_tls_mode", "needs server_tls_ca_cert"),
        ({"server_tls_ca_cert": "absent"}, "server_tls_ca_cert", "No such file"),
        ({"server_tls_ca_cert": "."}, "server_tls_ca_cert", "not a regular file"),
        ({"tls_protocols": ()}, "tls_protocols", "one or more versions"),
        ({"server_tls_protocols": ("tlsv1.1", "tlsv1.3")}, "server_tls_protocols", "left out"),
        ({"tls_ciphers": "ROT13"}, "tls_ciphers", "selects no cipher"),
        ({"server_tls_ciphers": "a\0"}, "server_tls_ciphers", "selects no cipher"),
        ({"tls_ecdh_curve": "wavy"}, "tls_ecdh_curve", "expected a curve"),
    ],
)
def test_a_problem_is_named(tmp_path, monkeypatch, keys, blamed, cause):
    monkeypatch.chdir(tmp_path)
    authority = Authority(tmp_path)
    for name in "ab":
        authority.issue(name)
    [(key, problem)] = tls_conflicts(Settings(general=General(**keys), pools={"db": Database()}))
    assert key == ("general", blamed)
    assert cause in problem
