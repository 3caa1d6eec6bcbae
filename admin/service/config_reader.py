"""Reads and checks the config for a reload. A large one is read by a process of its own.

A thread would do for a small one only: it competes with every query for the interpreter's lock, and
collecting the parser's garbage stops all threads.
"""

import asyncio
import contextlib
import gc
import logging
import os
import pickle
import subprocess
import sys

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.slices import sliced
from pgbaton.actors.topology.packing import PackedSettings, pack, unpack
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.loader.source import ConfigSource, warnings_for

log = logging.getLogger("pgbaton")

Assignment = tuple[str, str]  # Of the console's SET.
_Answer = tuple[ConfigSource, PackedSettings, list[str]] | str  # With warnings, or a mistake.
_SMALL_FILE_BYTES = 64 << 10
_FEW_ENTRIES = 200


def _read(source: ConfigSource, assignment: Assignment | None) -> tuple[Settings, list[str]]:
    try:
        settings = source.set(*assignment) if assignment else source.read()
        return settings, warnings_for(settings)
    except ConfigError as error:
        raise ControlError(str(error), "F0000") from None


class ConfigReader:
    def __init__(self, source: ConfigSource) -> None:
        self._source = source

    async def read(
        self, in_force: Settings, assignment: Assignment | None
    ) -> tuple[Settings, list[str]]:
        """With warnings. Raises ControlError for a mistake in the config."""
        if self._is_large(in_force):
            try:
                answer = await asyncio.to_thread(self._ask_child, assignment)
            except (OSError, subprocess.SubprocessError) as error:
                log.warning("Reading the config in this process, which slows queries: %s", error)
            else:
                if isinstance(answer, str):
                    raise ControlError(answer, "F0000")
                self._source, packed, warnings = answer
                return await sliced(unpack(packed, in_force)), warnings
        return await asyncio.to_thread(_read, self._source, assignment)

    def _is_large(self, in_force: Settings) -> bool:
        with contextlib.suppress(OSError):
            if os.path.getsize(self._source.path) > _SMALL_FILE_BYTES:
                return True
        return len(in_force.pools) + len(in_force.users) > _FEW_ENTRIES  # In files that it names.

    def _ask_child(self, assignment: Assignment | None) -> _Answer:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((self._source, assignment)),
            capture_output=True,
            check=True,
        )
        answer: _Answer = pickle.loads(child.stdout)
        return answer


def main() -> None:
    gc.disable()  # It ends soon.
    source, assignment = pickle.load(sys.stdin.buffer)
    try:
        settings, warnings = _read(source, assignment)
        pickle.dump((source, pack(settings), warnings), sys.stdout.buffer)
    except ControlError as error:
        pickle.dump(str(error), sys.stdout.buffer)


if __name__ == "__main__":
    main()
