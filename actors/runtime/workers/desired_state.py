"""What the main process tells its workers."""

from pathlib import Path

from msgspec import Struct

from pgbaton.actors.runtime.process.control import OperatorState
from pgbaton.actors.runtime.upgrade.usage_files import UpgradeStatus
from pgbaton.actors.topology.packing import PackedSettings


def trace_file_of(path: Path | None, process: str, life: int) -> str | None:
    """Where a process records under `--trace`. Its successors must not overwrite that."""
    if path is None:
        return None
    return str(path.absolute().with_stem(f"{path.stem}-{process}{f'-{life}' if life > 1 else ''}"))


class DesiredState(Struct, frozen=True, kw_only=True):
    """The whole of the operator's state, so that a worker that missed a command catches up."""

    settings: PackedSettings
    log_filter: str
    state: OperatorState = OperatorState()
    upgrade: UpgradeStatus | None = None  # The latest upgrade, which may be over.
    version: int = 0
    reloads: int = 0  # A reload reads certificates again even if no setting changed.
    # How often RECONNECT has named each database.
    reconnects: dict[str, int] = {}


class WorkerStartup(Struct, frozen=True, kw_only=True):
    """Travels with the main process's standard error, and then the listeners."""

    desired: DesiredState
    log_as_json: bool
    log_quietly: bool = False
    default_log_filter: str
    trace_file: str | None
    tracing: bool  # TRACE START is in force.
