import socket

import pytest

from pgbaton.admin.demo import scratch_postgres
from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, ScratchPostgresError


def test_server_takes_settings_and_leaves_nothing_behind():
    with ScratchPostgres({"cluster_name": "it's mine"}) as server:
        server.restart()
        assert server.sql("SHOW cluster_name") == "it's mine"
        with pytest.raises(ScratchPostgresError, match="division by zero"):
            server.sql("SELECT 1 / 0")
    assert not server.socket_dir.exists()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((server.host, server.port))


def test_failed_start_quotes_the_log_and_leaves_nothing_behind():
    server = ScratchPostgres({"no_such_setting": 1})
    with pytest.raises(ScratchPostgresError, match="no_such_setting"):
        server.__enter__()
    assert not server.socket_dir.exists()


def test_wrong_binaries_folder_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PGBATON_POSTGRES_BIN", str(tmp_path))
    with pytest.raises(ScratchPostgresError, match="lacks initdb"):
        ScratchPostgres()


def test_a_port_is_handed_out_once(monkeypatch):
    port = scratch_postgres.free_port()
    monkeypatch.setattr(scratch_postgres, "_PORTS", [port] * 200)
    with pytest.raises(scratch_postgres.ScratchPostgresError):
        scratch_postgres.free_port()
