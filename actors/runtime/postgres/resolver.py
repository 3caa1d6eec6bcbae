"""Host names to addresses, with a deadline on each lookup and the last good answer kept."""

import asyncio
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from dataclasses import dataclass

from pgbaton.actors.runtime.base.views import NameView
from pgbaton.actors.topology.settings import General

log = logging.getLogger("pgbaton.server")

Lookup = Callable[[str], Awaitable[list[str]]]

_MAX_LOOKUP_THREADS = 64
_threads = threading.BoundedSemaphore(_MAX_LOOKUP_THREADS)


async def system_lookup(name: str) -> list[str]:
    """Runs in a thread of its own: getaddrinfo cannot be interrupted, and would clog a pool."""
    answer: Future[list[str]] = Future()
    answer.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
            answer.set_result([str(entry[4][0]) for entry in found])
        except (OSError, ValueError) as error:
            answer.set_exception(error)
        finally:
            _threads.release()

    if not _threads.acquire(blocking=False):
        raise OSError(f"{_MAX_LOOKUP_THREADS} earlier lookups have not returned")
    try:
        threading.Thread(target=look_up, name="dns", daemon=True).start()
    except RuntimeError as error:
        _threads.release()
        raise OSError(str(error)) from None
    return await asyncio.wrap_future(answer)


def is_name(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return not host.startswith(("/", "@"))
    return False


@dataclass
class Answer:
    addresses: tuple[str, ...] = ()  # From the last lookup that succeeded.
    error: str = ""
    expires_at: float = float("-inf")
    refresh: asyncio.Task[None] | None = None


class Resolver:
    def __init__(
        self, lookup: Lookup = system_lookup, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._lookup = lookup
        self._clock = clock
        self._answers: dict[str, Answer] = {}

    def known(self, host: str, general: General) -> Answer:
        """What is known now. An expired answer is refreshed in the background."""
        if not is_name(host):
            return Answer((host,))
        answer = self._answers.setdefault(host, Answer())
        if answer.refresh is None and self._clock() >= answer.expires_at:
            answer.refresh = asyncio.create_task(self._refresh(host, answer, general))
        return answer

    def views(self) -> list[NameView]:
        return [
            NameView(
                name=name,
                addresses=answer.addresses,
                ttl_s=int(max(answer.expires_at - self._clock(), 0)),
                resolving=answer.refresh is not None,
            )
            for name, answer in self._answers.items()
        ]

    async def resolve(self, host: str, general: General) -> Answer:
        """Waits only for a name that has never had an address."""
        answer = self.known(host, general)
        if not answer.addresses and answer.refresh is not None:
            await asyncio.shield(answer.refresh)
        return answer

    async def _refresh(self, name: str, answer: Answer, general: General) -> None:
        try:
            async with asyncio.timeout(general.dns_timeout / 1000):
                answer.addresses = tuple(dict.fromkeys(await self._lookup(name)))
            answer.error = ""
        except TimeoutError:
            answer.error = "no answer within dns_timeout"
        except (OSError, ValueError) as error:
            answer.error = getattr(error, "strerror", None) or str(error)
        finally:
            answer.refresh = None
        if answer.error and answer.addresses:
            log.warning('could not resolve "%s", keeping its addresses: %s', name, answer.error)
        ttl = general.dns_nxdomain_ttl if answer.error else general.dns_max_ttl
        answer.expires_at = self._clock() + ttl / 1000
