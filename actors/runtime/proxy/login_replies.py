"""Ends a login with the parameters PostgreSQL would report for the client's startup settings.

Only the server can say whether a setting is valid and how it is spelt, so the first client with
given settings borrows a backend. Those that arrive meanwhile, and later, share the answer for as
long as `login_check` finds nothing changed.

A login that has an old answer does not wait long for a backend. It is let in `unchecked`, and the
check comes ahead of its first request.
"""

import asyncio
import weakref
from collections import OrderedDict
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from pgbaton.actors.messages import CancelRequested
from pgbaton.actors.pool import growth
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.login_check import LoginCheck
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.protocol import wire
from pgbaton.protocol.session.baseline import Baseline
from pgbaton.protocol.session.settings_replay import cleaned_application_name
from pgbaton.protocol.session.values import Values, parse_scope, shared
from pgbaton.protocol.startup import Startup

_ANSWERS_KEPT = 256
_NAME = b"application_name"
# How long a login that has an old answer waits for a new one.
_WAIT_WHILE_BUSY_S = 0.1
_WAIT_AT_FULL_CAP_S = 0.5
_WAIT_FOR_SERVER_S = 2.0


class _CachedReply(NamedTuple):
    parameters: Values
    baseline: Baseline
    at_us: int


def with_address_in_name(startup: Startup, address: str) -> Startup:
    name = b"%b - %b" % (startup.settings.get(_NAME, b"app"), address.encode())
    return replace(startup, settings=startup.settings | {_NAME: name})


def _question(client: ClientConnection) -> Values:
    settings = client.conversation.startup_settings.items
    return shared({name: value for name, value in settings.items() if name != _NAME})


class LoginReplies:
    def __init__(self, pool: PoolRuntime, servers: Servers) -> None:
        self._pool = pool
        # No cycle, or a removed pool would wait for a garbage collection that may never reach it.
        self.check = LoginCheck(pool, servers, partial(LoginReplies._refuse, weakref.proxy(self)))
        self.preloaded: set[bytes] = set()  # Prefixes of settings that a new backend has refused.
        self._answers: OrderedDict[Values, _CachedReply] = OrderedDict()
        self._asking: dict[Values, list[ClientConnection]] = {}

    @property
    def defaults(self) -> Values:
        return self.check.defaults

    def check_login(self, client: ClientConnection, backend: BackendConnection) -> None:
        self.check.attached(client, backend)

    def reply_to(self, client: ClientConnection) -> None:
        question = _question(client)
        answer = self._answers.get(question)
        if answer is not None and answer.at_us >= self.check.changed_us and self.check.has_passed():
            self._answers.move_to_end(question)
            self._finish(client, answer)
        elif failure := self.check.repeated_refusal():
            self._refuse(client, failure)
        elif answer is not None and self._pool.view.paused:
            self._let_in_unchecked([client], answer)
        elif question in self._asking:
            self._asking[question].append(client)
        else:
            askers = self._asking[question] = [client]
            self._borrow(client)
            if answer is not None:
                self._review_wait(question, askers, now_us())

    def _borrow(self, client: ClientConnection) -> None:
        client.unchecked = True
        client.want_backend()

    def _review_wait(self, question: Values, askers: list[ClientConnection], since_us: int) -> None:
        answer = self._answers.get(question)
        if self._asking.get(question) is not askers or answer is None:
            return
        if now_us() - since_us < self._patience_s() * 1e6:
            loop = asyncio.get_running_loop()
            loop.call_later(_WAIT_WHILE_BUSY_S / 2, self._review_wait, question, askers, since_us)
        elif askers[0].waiting:
            self._pool.system.tell(CancelRequested(askers[0].number))  # Ends in `not_served`.
        else:
            self._let_in_unchecked(self._asking.pop(question), answer)

    def _patience_s(self) -> float:
        pool, view = self._pool, self._pool.view
        if self.check.is_running or view.probing:
            return _WAIT_FOR_SERVER_S
        if view.paused or view.is_under_pressure() or view.retry_at_us:
            return _WAIT_WHILE_BUSY_S
        if not pool.connecting and growth.waits_at_full_cap(view):
            return _WAIT_AT_FULL_CAP_S
        return _WAIT_FOR_SERVER_S

    def _let_in_unchecked(self, clients: list[ClientConnection], answer: _CachedReply) -> None:
        failure = self.check.refusal()
        for client in clients:
            if failure is not None:
                client.fail(*self._pool.dialect.login_error(failure))
            else:
                client.unchecked = True
                self._finish(client, answer)

    def answered(self, client: ClientConnection, parameters: Values, baseline: Baseline) -> None:
        question = _question(client)
        answer = self._answers[question] = _CachedReply(parameters, baseline, now_us())
        self._answers.move_to_end(question)
        if len(self._answers) > _ANSWERS_KEPT:
            self._answers.popitem(last=False)
        for asker in self._asking.pop(question, ()):
            self._finish(asker, answer)

    def not_served(self, client: ClientConnection, sqlstate: str, text: str, gave_up: bool) -> None:
        """The pool had no backend for it."""
        question = _question(client)
        answer = self._answers.get(question)
        if answer is not None and (gave_up or self.check.refusal() is None):
            self._let_in_unchecked(self._asking.pop(question, [client]), answer)
        else:
            self.failed(client, sqlstate, text)

    def lost_backend(self, client: ClientConnection, text: str) -> None:
        if _question(client) in self._answers:
            self._borrow(client)  # Its patience is limited.
        else:
            self.failed(client, "08006", text)

    def _refuse(self, client: ClientConnection, failure: ConnectFailed) -> None:
        sqlstate, text = self._pool.dialect.login_error(failure)
        if client in self._asking.get(_question(client), ()):
            self.failed(client, sqlstate, text)
        else:
            client.fail(sqlstate, text)

    def failed(self, client: ClientConnection, sqlstate: str, text: str) -> None:
        for asker in self._asking.pop(_question(client), [client]):
            asker.fail(sqlstate, text)

    def left(self, client: ClientConnection) -> None:
        question = _question(client)
        askers = self._asking.get(question, [])
        if client not in askers:
            return
        was_asking = askers[0] is client
        askers.remove(client)
        if not askers:
            del self._asking[question]
        elif was_asking:
            self._borrow(askers[0])

    def _finish(self, client: ClientConnection, answer: _CachedReply) -> None:
        conversation, parameters = client.conversation, answer.parameters
        conversation.settings = answer.baseline.after_login(conversation.startup_settings)
        conversation.scope = parse_scope(conversation.settings)
        name = conversation.startup_settings.items.get(_NAME)
        if name is None:
            name = self.defaults.items.get(_NAME)
        if name is not None:
            parameters = parameters.changed(_NAME, cleaned_application_name(name, parameters))
        if self.check.notices:
            client.write(self.check.notices)
        if text := client.pool.general.login_notify_message:
            client.write(wire.notice_response("00000", text))
        client.finish_login(parameters)
