import os

import pytest

from pgbaton.actors.runtime.upgrade.usage_files import Ledger, Page


def test_a_page_written_during_the_removal_does_not_keep_an_upgrade_going(tmp_path, monkeypatch):
    folder = tmp_path / "upgrade"
    folder.mkdir()
    ledger, page, rmdir = Ledger(str(folder)), Page(pid=os.getpid(), role="serving"), os.rmdir
    ledger.write(page)

    def write_and_rmdir(path, **keys):
        with pytest.raises(FileNotFoundError):
            ledger.write(page)
        rmdir(path, **keys)

    monkeypatch.setattr(os, "rmdir", write_and_rmdir)
    ledger.remove()
    ledger.remove()
    assert not list(tmp_path.iterdir())
