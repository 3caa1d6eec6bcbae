"""What the main process of several workers needs besides what a single process does."""

from pgbaton.actors.runtime.process.stopping import StopMode
from pgbaton.actors.runtime.workers.main_process import MainProcess
from pgbaton.admin.logs.filters import log_filter, set_log_filter
from pgbaton.admin.service.lifecycle import Lifecycle


def answer_consoles(main_process: MainProcess, lifecycle: Lifecycle) -> None:
    """Consoles run in the workers, and pass on what concerns the whole host."""

    async def shut_down(mode: StopMode) -> None:
        lifecycle.shut_down(mode)

    async def set_filter(text: str) -> None:
        set_log_filter(text)
        await main_process.set_log_filter(log_filter())

    rpc = main_process.rpc
    rpc.answer("reload", None, lambda _: lifecycle.reload())
    rpc.answer("set", tuple[str, str], lambda pair: lifecycle.set_setting(*pair))
    rpc.answer("upgrade", None, lambda _: lifecycle.upgrade())
    rpc.answer("shutdown", StopMode, shut_down)
    rpc.answer("log_filter", str, set_filter)
