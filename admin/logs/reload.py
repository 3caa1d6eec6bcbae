"""Applies the log's settings in a process that is already serving."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.topology.settings import General
from pgbaton.admin.logs.destinations import LogError, LogStyle
from pgbaton.admin.logs.filters import log_filter
from pgbaton.admin.logs.setup import follow_log_settings

log = logging.getLogger("pgbaton")


async def refresh_log(
    general: General, style: LogStyle, share_filter: Callable[[str], Awaitable[None]] | None = None
) -> None:
    """A file that cannot be opened is no reason to stop serving, so the old one stays in use."""
    before = log_filter()
    try:
        await asyncio.to_thread(follow_log_settings, general, style)
    except LogError as error:
        log.error("%s", error)
    if share_filter is not None and log_filter() != before:
        with contextlib.suppress(ControlError):  # A worker that missed it is told again.
            await share_filter(log_filter())
