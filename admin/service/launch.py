"""The steps between a valid config and serving, in the order that they must come."""

import logging
import socket
from dataclasses import dataclass
from pathlib import Path

from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.loader.source import ConfigSource
from pgbaton.admin.logs.setup import configure_logging
from pgbaton.admin.service.account import become
from pgbaton.admin.service.background import Starter, detach
from pgbaton.admin.service.handoff import READY, UpgradeHandoff
from pgbaton.admin.service.pid_file import pid_file_for
from pgbaton.admin.service.serve import StartContext, serve
from pgbaton.admin.service.upgrade import UPGRADE_LIMIT_S

log = logging.getLogger("pgbaton")


@dataclass(frozen=True, kw_only=True)
class Flags:
    daemon: bool
    quiet: bool
    verbosity: int
    log_level: str | None
    log_as_json: bool
    user: str | None
    reboot: bool
    inherit_fd: int | None
    trace: Path | None


def launch(
    settings: Settings, source: ConfigSource, flags: Flags, handoff: UpgradeHandoff | None
) -> None:
    """Returns when this process has nothing more to do. Raises StartError.

    An upgrade repeats the first command line, so a recipient skips what has been done once.
    """
    general = settings.general
    pid_file = pid_file_for(general, flags.daemon)
    listener: socket.socket | None = None
    starter: Starter | None = None
    if user := flags.user or general.run_as_user:
        become(user)
    if handoff is None:
        if flags.inherit_fd is not None:
            listener = _listener_at(flags.inherit_fd)
        if flags.reboot and profile_of(general).upgrade_running_pooler(general, UPGRADE_LIMIT_S):
            return
        if flags.daemon and (starter := detach()) is None:
            return
    quiet = flags.quiet or flags.daemon
    configure_logging(flags.log_level, flags.log_as_json, quiet, flags.verbosity)

    def answer(text: str) -> None:
        if starter is not None:
            starter.answer(text)

    start_context = StartContext(
        trace=flags.trace,
        handoff=handoff,
        pid_file=pid_file,
        listener=listener,
        on_ready=lambda: answer(READY),
    )
    try:
        serve(settings, source, start_context)
    except Exception as error:
        expected = isinstance(error, StartError)
        if general.log_file or general.syslog_prog_name:
            log.critical("%s", error, exc_info=not expected)
        answer(str(error) if expected else repr(error))
        raise


def _listener_at(descriptor: int) -> socket.socket:
    try:
        listener = socket.socket(fileno=descriptor)
    except OSError as error:
        raise StartError(f"--inherit-fd {descriptor}: {error.strerror}") from None
    listens = listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    if not listens or listener.family not in (socket.AF_INET, socket.AF_INET6):
        listener.detach()
        raise StartError(f"--inherit-fd {descriptor}: not a listening TCP socket")
    listener.set_inheritable(False)
    return listener
