"""Methods of an object in another process are called by their annotations."""

import asyncio
import tempfile
from pathlib import Path

import pytest

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.ipc.methods import RemoteObject, answer_methods
from pgbaton.actors.runtime.ipc.rpc import Rpc


class Names:
    async def without(self, names: frozenset[str], name: str) -> frozenset[str]:
        if name not in names:
            raise ControlError(f"no {name}", "3D000")
        return names - {name}

    async def _private(self) -> None: ...


def test_results_and_refusals_come_back_and_private_methods_stay_at_home():
    async def scenario(folder):
        rpc = Rpc(Path(folder), "main")
        answer_methods(rpc, Names, Names())
        rpc.listen()
        remote = RemoteObject(Names, lambda *call: rpc.call("main", *call))
        assert await remote.without({"a", "b"}, "a") == frozenset("b")
        with pytest.raises(ControlError, match="no c") as refusal:
            await remote.without({"a"}, "c")
        assert refusal.value.sqlstate == "3D000"
        assert not hasattr(remote, "_private")

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(scenario(folder))
