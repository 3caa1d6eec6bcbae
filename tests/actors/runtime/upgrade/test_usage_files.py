import os

import pytest

from pgbaton.actors.runtime.upgrade.usage_files import Usage, UsageFiles


def test_a_usage_written_during_the_removal_does_not_keep_an_upgrade_going(tmp_path, monkeypatch):
    folder = tmp_path / "upgrade"
    folder.mkdir()
    usage_files, usage, rmdir = (
        UsageFiles(str(folder)),
        Usage(pid=os.getpid(), stage="serving"),
        os.rmdir,
    )
    usage_files.write(usage)

    def write_and_rmdir(path, **keys):
        with pytest.raises(FileNotFoundError):
            usage_files.write(usage)
        rmdir(path, **keys)

    monkeypatch.setattr(os, "rmdir", write_and_rmdir)
    usage_files.remove()
    usage_files.remove()
    assert not list(tmp_path.iterdir())
