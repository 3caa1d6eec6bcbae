"""Authenticators that hang cost a bounded number of threads, and their clients a bounded wait."""

import asyncio
import threading

from pgbaton.actors.runtime.auth.external.authenticator import Unavailable
from pgbaton.actors.runtime.auth.external.thread_pool import AuthThreadPool


class Slow:
    def __init__(self, kind):
        self.kind, self.asked, self.may_answer = kind, [], threading.Event()

    def objection(self, user, password, host):
        self.asked.append(user)
        self.may_answer.wait()
        return f"not {user}"


def test_a_stuck_call_keeps_its_thread_and_holds_up_only_its_own_kind():
    stuck, healthy = Slow("pam"), Slow("ldap")
    healthy.may_answer.set()

    async def scenario():
        auth_threads = AuthThreadPool(threads=2, timeout_s=0.02)
        for _ in range(2):
            calls = [auth_threads.objection(stuck, name, "secret", None) for name in "abc"]
            outcomes = await asyncio.gather(*calls, return_exceptions=True)
            assert [type(each) for each in outcomes] == [Unavailable] * 3
        auth_threads.timeout_s = 30
        assert await auth_threads.objection(healthy, "d", "secret", None) == "not d"
        stuck.may_answer.set()
        assert await auth_threads.objection(stuck, "e", "secret", None) == "not e"

    asyncio.run(scenario())
    assert "c" not in stuck.asked and len(stuck.asked) <= 3
