"""`make test PG=18` gets the version that it names, or says why not."""

import shutil
import subprocess
from pathlib import Path

import pytest

FIND = Path(__file__).parents[1] / ".ci/find-postgres"
TOOLS = ("dirname", "flock", "grep", "id", "mkdir", "readlink", "rm", "touch")


def write_program(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def find(tmp_path):
    """On a machine with PostgreSQL 91 on PATH, and no micromamba."""
    for name in ("initdb", "postgres", "psql"):
        write_program(tmp_path / "bin" / name, f"echo '{name} (PostgreSQL) 91.2'")
    for name in TOOLS:
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    variables = {"PATH": f"{tmp_path}/bin", "PGBATON_CACHE": f"{tmp_path}/cache", "HOME": tmp_path}
    return lambda major: subprocess.run(
        [FIND, major], env=variables, capture_output=True, text=True
    )


def test_an_installed_server_is_used_only_if_it_is_of_that_version(find, tmp_path):
    assert find("91").stdout == f"{tmp_path}/bin\n"
    other = find("9")
    assert (other.returncode, other.stdout) == (1, "")
    assert "postgresql 9 is not installed, and micromamba" in other.stderr


def test_a_missing_version_is_fetched_until_that_succeeds_and_then_kept(find, tmp_path):
    micromamba, prefix = tmp_path / "bin/micromamba", tmp_path / "cache/postgresql-92"
    for status in (1, 0):
        write_program(micromamba, f'mkdir {prefix}; echo "$@"; exit {status}')
        fetched = find("92")
        assert fetched.returncode == status
        assert "--override-channels --channel conda-forge postgresql=92" in fetched.stderr
    micromamba.unlink()
    assert fetched.stdout == find("92").stdout == f"{prefix}/bin\n"


@pytest.mark.parametrize("major", ["", "18.1", "latest", "../18"])
def test_what_is_not_a_major_version_is_refused(find, major):
    refused = find(major)
    assert refused.returncode == 2
    assert "must be a major version" in refused.stderr
