"""Runs authenticators, which block, on a bounded number of threads."""

import asyncio
import threading
from collections import defaultdict
from concurrent.futures import Future

from pgbaton.actors.runtime.auth.external.authenticator import ExternalAuthenticator, Unavailable

THREADS = 16  # For each kind, so that a stuck PAM module does not hold up LDAP.
TIMEOUT_S = 30.0


class AuthThreadPool:
    def __init__(self, threads: int = THREADS, timeout_s: float = TIMEOUT_S) -> None:
        self.timeout_s = timeout_s
        self._slots: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(threads))

    async def objection(
        self, authenticator: ExternalAuthenticator, user: str, password: str, host: str | None
    ) -> str | None:
        """Why the login is refused, or None. Raises Unavailable."""
        worker_ids = self._slots[authenticator.kind]
        outcome: Future[str | None] = Future()

        def ask() -> None:
            try:
                outcome.set_result(authenticator.objection(user, password, host))
            except Exception as error:
                outcome.set_exception(error)

        # A call cannot be interrupted, so it keeps its thread after its client has left.
        def close_connections(answer: asyncio.Future[str | None]) -> None:
            answer.exception()  # Or asyncio would log the one that nobody waited for.
            worker_ids.release()

        try:
            async with asyncio.timeout(self.timeout_s):
                await worker_ids.acquire()
                answer = asyncio.wrap_future(outcome)
                answer.add_done_callback(close_connections)
                try:
                    # An executor's threads are joined at exit, which a stuck one would prevent.
                    threading.Thread(target=ask, name=authenticator.kind, daemon=True).start()
                except RuntimeError as error:
                    outcome.set_exception(Unavailable(str(error)))
                return await asyncio.shield(answer)
        except TimeoutError:
            raise Unavailable(f"no answer within {self.timeout_s:g} s") from None
