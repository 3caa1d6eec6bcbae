"""An installed copy works with no checkout in sight."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
FOLDERS = ("actors", "admin", "protocol")
BUILD_FILES = ("MANIFEST.in", "README.md", "pyproject.toml", "setup.py")
OFFLINE = ("--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")
UNCOMPILED = {"PGBATON_NO_COMPILE": "1"}
IMPORT_EVERYTHING = "import importlib, sys; [importlib.import_module(n) for n in sys.argv[1:]]"


def run(*command, cwd, variables=None):
    environment = {**os.environ, "PGBATON_NO_COMPILE": "", **(variables or {})}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("*.so", "*.pyc")
        )
    for name in (*BUILD_FILES, ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_use(requirement, source, variables=None):
    modules = [
        ".".join(("pgbaton", *path.relative_to(source).with_suffix("").parts))
        for folder in FOLDERS
        for path in (source / folder).rglob("*.py")
        if not path.stem.startswith("__")
    ]
    home = source.parent / "venv"
    venv.create(home, symlinks=True)
    # This lends our dependencies, but not the hook that makes the checkout importable.
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin/python"
    install = (python, "-m", "pip", "install", "--ignore-installed", *OFFLINE, requirement)
    run(*install, cwd=home, variables=variables)
    shutil.rmtree(source)
    assert run(home / "bin/pgbaton", "--version", cwd=home).startswith("pgbaton ")
    run(python, "-c", IMPORT_EVERYTHING, *modules, cwd=home)
    where = run(
        python, "-c", "import pgbaton.admin.cli.commands as cli; print(cli.__file__)", cwd=home
    )
    assert where.startswith(str(packages))
    assert not list(packages.rglob("*.so"))


def test_a_wheel_gives_a_working_command(source, tmp_path):
    build = (sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    run(*build, cwd=tmp_path, variables=UNCOMPILED)
    install_and_use(next(tmp_path.glob("*.whl")), source)


def test_a_git_url_gives_a_working_command_even_without_a_c_compiler(source):
    isolated = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), (*author, "commit", "-m", "Snapshot")):
        run("git", *step, cwd=source, variables=isolated)
    install_and_use(f"git+{source.as_uri()}", source, {"CC": str(source / "no-such-compiler")})
