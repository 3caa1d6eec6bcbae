"""Loads a pgbouncer.ini, with the files beside it, in a working directory of its own."""

from pathlib import Path

import pytest

from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import load_settings

NAME = "pgbouncer.ini"


def ini(main="", shop="", rest=""):
    """`shop` stands on line 2, and `main` starts on line 4."""
    return f"[databases]\nshop = host=db {shop}\n[pgbouncer]\n{main}\n{rest}\n"


def save(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def load(content, **files):
    for name, each in {NAME: content, **files}.items():
        save(name, each)
    return load_settings(NAME)


def refusal(content, **files):
    with pytest.raises(ConfigError) as caught:
        load(content, **files)
    return str(caught.value).removeprefix(f"{NAME}:").replace(f"{Path.cwd()}/", "")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
