"""What the main process of several workers needs besides what a single process does."""

from pgbaton.actors.runtime.process.stopping import StopMode
from pgbaton.actors.runtime.workers.main_process import Foreman
from pgbaton.actors.runtime.workers.remote_control import answer_plainly
from pgbaton.admin.logs import log_filter, set_log_filter
from pgbaton.admin.service.lifecycle import Lifecycle


def answer_consoles(foreman: Foreman, lifecycle: Lifecycle) -> None:
    """Consoles run in the workers, and pass on what concerns the whole host."""

    async def shut_down(mode: StopMode) -> None:
        lifecycle.shut_down(mode)

    async def set_filter(text: str) -> None:
        set_log_filter(text)
        await foreman.set_log_filter(log_filter())

    peers = foreman.peers
    answer_plainly(peers, "reload", None, lambda _: lifecycle.reload())
    answer_plainly(peers, "set", tuple[str, str], lambda pair: lifecycle.set_setting(*pair))
    answer_plainly(peers, "upgrade", None, lambda _: lifecycle.upgrade())
    answer_plainly(peers, "shutdown", StopMode, shut_down)
    answer_plainly(peers, "log_filter", str, set_filter)
