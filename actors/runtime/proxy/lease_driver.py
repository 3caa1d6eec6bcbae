"""Does the work of each state of a lease, and finds the events that the per-query path leaves."""

from collections.abc import Callable

from pgbaton.actors import reasons
from pgbaton.actors.messages import RefuseRequest
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.proxy import apply_settings, clean_up, pins, read_back
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.login_replies import LoginReplies
from pgbaton.actors.runtime.proxy.memory import MemoryBudget
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.session.lease import LeaseEvent, LeaseState
from pgbaton.protocol.relay.detached import refuse_request
from pgbaton.protocol.sql import effects as sql


def _prepare(client: ClientConnection, backend: BackendConnection) -> None:
    if client.left:
        return  # The session is about to reclaim it.
    if client.unchecked and not client.pins:  # The check may give the backend up.
        client.logins.check_login(client, backend)
    else:
        apply_settings.prepare(client, backend)


def _resume(client: ClientConnection, backend: BackendConnection) -> None:
    """With whatever either side has sent meanwhile."""
    client.honour_cancel()
    client.relay()
    if backend.state.partial and client.relaying:
        backend.data_received(b"")


_WORK: dict[int, Callable[[ClientConnection, BackendConnection], None]] = {
    LeaseState.PREPARING: _prepare,
    LeaseState.RELAYING: _resume,
    LeaseState.CANCELLING: lambda client, backend: None,  # Until `cancel_landed`.
    LeaseState.READING_STATE: read_back.read_state,
    LeaseState.RESETTING: clean_up.reset,
    LeaseState.DRAINING: clean_up.drain,
    LeaseState.ROLLING_BACK: clean_up.roll_back,
    LeaseState.CLEANING: clean_up.clean,
}


class LeaseDriver:
    """Implements `client.LeaseWork`, for all the clients of a process."""

    def __init__(self, budget: MemoryBudget, servers: Servers) -> None:
        self._budget = budget
        self._servers = servers
        self._logins: dict[PoolRuntime, LoginReplies] = {}

    def logins_of(self, pool: PoolRuntime) -> LoginReplies:
        if pool not in self._logins:
            self._logins[pool] = LoginReplies(pool, self._servers)
        return self._logins[pool]

    def forget(self, pool: PoolRuntime) -> None:
        self._logins.pop(pool, None)

    def state_entered(self, client: ClientConnection, backend: BackendConnection) -> None:
        _WORK[client.lease](client, backend)

    def reclaim(self, client: ClientConnection) -> None:
        clean_up.reclaim(client)

    def input_is_large(self, client: ClientConnection) -> None:
        self._budget.count(client)

    def pin_refusal(self, client: ClientConnection) -> str | None:
        return pins.refusal(client)

    def refused(self, client: ClientConnection, refused: RefuseRequest) -> None:
        """The pool has no backend for it."""
        client.follow(refused.pool)
        client.move(LeaseEvent.REFUSED)
        client.checking = False
        if client.left:
            return
        pool = client.pool
        sqlstate, text, is_fatal = pool.dialect.refusal(client, refused)
        if not client.logged_in:
            self.logins_of(pool).not_served(client, sqlstate, text, refused.cause == "cancelled")
        elif is_fatal:
            client.fail(sqlstate, text)
        else:
            if pool.general.log_pooler_errors:
                pool.dialect.request_refused(client, text)
            client.write(refuse_request(client.conversation, sqlstate, text))
            client.count_errors()
            client.look_at_input()

    def came_to_rest(self, client: ClientConnection, backend: BackendConnection) -> None:
        conversation, in_transaction = client.conversation, backend.state.status != ord("I")
        if conversation.dirty & sql.LOGINS and not in_transaction:
            client.pool.note_catalog_change(of_password=bool(conversation.dirty & sql.PASSWORDS))
            conversation.dirty &= ~(sql.LOGINS | sql.PASSWORDS)
        if client.left:
            clean_up.reclaim(client)
        elif conversation.terminated:
            client.leave(reasons.CLIENT_CLOSED)
        elif backend.cancels:
            client.advance(LeaseEvent.CANCEL_PENDING)
        elif in_transaction:
            if client.forbids_transactions:
                client.fail("08P01", "transaction blocks not allowed in statement pooling mode")
        elif client.dismissed:
            client.report_boundary()
        elif client.shares:
            read_back.transaction_ended(client, backend)

    def backend_lost(
        self, client: ClientConnection, backend: BackendConnection, reason: str
    ) -> None:
        """A client carries on if its state is known and nothing of its own was running."""
        if client.left or client.lease == LeaseState.RESETTING:
            client.release()
            return
        if client.lease == LeaseState.PREPARING and apply_settings.may_outlive(client, backend):
            apply_settings.change_backend(client, backend)
            return
        mid_reply = backend.state.reply_left > 0
        client.conversation.take_held()
        client.release()
        if not client.logged_in:
            client.logins.lost_backend(client, reason)
        elif client.conversation.saw_fatal or mid_reply:
            client.leave(reason)
        else:
            client.fail("08006", reason)
