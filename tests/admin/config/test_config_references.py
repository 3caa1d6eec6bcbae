import os

import pytest

from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.config.references import escape_references
from pgbaton.admin.loader.source import load_settings


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "a: #b\n${SECRET}")
    monkeypatch.setenv("SIZE", "7")
    monkeypatch.setenv("WORD", "hunter2")
    monkeypatch.delenv("hunter2", raising=False)
    monkeypatch.delenv("UNSET", raising=False)
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbf012345\r\n")
    (tmp_path / "empty").touch()

    def load_user(password, size="${SIZE}"):
        path = tmp_path / "pgbaton.yaml"
        user = f"{{username: u, password: '{password}', pool_size: '{size}'}}"
        path.write_text(f"pools:\n  db:\n    users: [{user}]")
        return load_settings(path).pools["db"].users[0]

    return load_user


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("${SECRET}", "a: #b\n${SECRET}"),
        ("x${SIZE}y${SIZE}", "x7y7"),
        ("${file:secret}", "012345"),
        ("$${SIZE}", "${SIZE}"),
        ("pa$$ $SIZE ${ ${1} $${", "pa$$ $SIZE ${ ${1} $${"),
        (escape_references("$${SIZE}${file:x}"), "$${SIZE}${file:x}"),
    ],
)
def test_references_are_replaced_once(load, written, meant):
    user = load(written)
    assert (user.password, user.pool_size) == (meant, 7)


@pytest.mark.parametrize(
    ("password", "size", "message"),
    [
        ("${UNSET}", "1", r":3: .*password: the environment variable UNSET is not set"),
        ("a${hunter2}", "1", "variable named in this value is not set"),
        ("p", "${WORD}", "pool_size: expected a whole number$"),
        ("${file:gone}", "1", "the file gone: cannot read"),
        ("${file:empty}", "1", "is empty"),
        ("${file:.}", "1", "not a regular file"),
    ],
)
def test_a_bad_reference_is_explained_without_the_secret(load, password, size, message):
    with pytest.raises(ConfigError, match=message) as caught:
        load(password, size)
    assert "hunter2" not in caught.value.args[0].rpartition("pgbaton.yaml")[2]


def test_a_variable_is_utf8_whatever_the_locale(load, monkeypatch):
    monkeypatch.setitem(os.environb, b"WORD", "é".encode())
    assert load("${WORD}").password == "é"
    monkeypatch.setitem(os.environb, b"WORD", b"\xe9")
    with pytest.raises(ConfigError, match="WORD is not valid UTF-8"):
        load("${WORD}")
