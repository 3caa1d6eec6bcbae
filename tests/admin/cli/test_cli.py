import logging
import re
import resource
import signal
import socket
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from pgbaton.admin.cli.styles import DOORMAN, NATIVE, PGBOUNCER, style_of
from pgbaton.admin.logs.formats import LineFormatter

POOLS = {"app": {"server_port": 1, "users": [{"username": "u", "password": "p", "pool_size": 1}]}}


def pgbaton(*arguments):
    program = Path(sys.executable).with_name("pgbaton")
    done = subprocess.run([program, *arguments], capture_output=True, text=True, timeout=60)
    assert "Traceback" not in done.stderr
    return done


def test_version_is_the_package_version():
    assert pgbaton("--version").stdout == f"pgbaton {version('pgbaton')}\n"


def test_help_lists_the_commands():
    assert {"run", "demo"} <= set(re.findall(r"\w+", pgbaton("--help").stdout))


def test_a_config_problem_is_one_line_and_status_78(tmp_path):
    config = tmp_path / "pgbaton.yaml"
    config.write_text("general:\n  prot: 6432\n")
    done = pgbaton("run", config)
    assert done.returncode == 78
    assert done.stderr == f'pgbaton: {config}:2: general.prot: unknown key; did you mean "port"?\n'


def test_a_busy_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        config = tmp_path / "pgbaton.yaml"
        config.write_text(f"general: {{port: {port}}}\npools: {POOLS}")
        done = pgbaton("run", config)
    assert done.returncode == 1
    assert str(port) in done.stderr
    assert "in use" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_pooler_cleanly(pooler, number):
    running = pooler(POOLS)
    running.process.send_signal(number)
    assert running.process.wait(15) == 0
    assert re.search("Running (un)?compiled", running.log)


def test_the_limit_on_open_files_is_raised(pooler):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard - 1, hard))
    try:
        running = pooler(POOLS)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert resource.prlimit(running.pid, resource.RLIMIT_NOFILE) == (hard, hard)


def test_a_log_record_is_one_line_in_utc_whatever_a_peer_sent():
    fields = {"msg": "user %s", "args": ("é\n\x1b[2J\u2028",), "levelname": "INFO"}
    record = logging.makeLogRecord(fields | {"created": 86400.25, "msecs": 250})
    assert LineFormatter().format(record) == r"1970-01-02T00:00:00.250Z INFO user é\n\x1b[2J\u2028"


@pytest.mark.parametrize(
    ("line", "style"),
    [
        ("pgbaton run pgbouncer.ini", NATIVE),
        ("pgbaton chek pgbaton.yaml", NATIVE),
        ("pgbaton -V", NATIVE),
        ("pgbaton", NATIVE),
        ("pg_doorman generate", NATIVE),
        ("pgbaton -d -u postgres /etc/pgbouncer/pgbouncer.ini", PGBOUNCER),
        ("pgbouncer pooler.conf", PGBOUNCER),
        ("pgbaton -l warn pg_doorman.toml", DOORMAN),
        ("pgbaton -t", DOORMAN),
        ("pg_doorman", DOORMAN),
    ],
)
def test_the_name_and_the_file_say_whose_command_line_it_is(line, style):
    program, *arguments = line.split()
    assert style_of(program, arguments, ["run", "check", "generate"]) is style


def test_mistakes_in_pgbouncers_command_line_have_its_status(tmp_path):
    missing = tmp_path / "missing.ini"
    assert pgbaton(missing, missing).returncode == 1
    done = pgbaton("-q", missing)
    assert done.returncode == 1
    assert str(missing) in done.stderr


def test_pg_doormans_config_test_finds_its_default_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = tmp_path / "pg_doorman.toml"
    config.write_text("[pools]\n")
    assert pgbaton("-t").stdout.splitlines() == [
        "pgbaton: the configuration file pg_doorman.toml syntax is ok",
        "pgbaton: configuration file pg_doorman.toml test is successful",
    ]
    config.write_text("[polls]\n")
    done = pgbaton()
    assert done.returncode == 78
    assert done.stderr.startswith("Config parse error: pg_doorman.toml:1: ")


def test_under_pgbouncers_name_the_version_starts_with_its_release(tmp_path):
    link = tmp_path / "pgbouncer"
    link.symlink_to(Path(sys.executable).with_name("pgbaton"))
    lines = subprocess.check_output([link, "-V"], text=True).splitlines()
    assert lines == ["PgBouncer 1.25.2", f"pgbaton {version('pgbaton')}"]
