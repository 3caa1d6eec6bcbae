cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.messages cimport Attach
from pgbaton.actors.runtime.io.reactor cimport Channel, ChannelHandler
from pgbaton.actors.runtime.base.mailbox cimport ActorSystem
from pgbaton.actors.runtime.proxy.batching.batchable cimport Fingerprint, BatchableStatements
from pgbaton.actors.runtime.proxy.traffic cimport Traffic
from pgbaton.protocol.relay cimport replies, requests
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState

cdef class BackendConnection(ChannelHandler)

cdef class ClientConnection(ChannelHandler):
    cdef public object number, pool, _wanted, _ended
    cdef public Channel transport
    cdef public bytes key
    cdef public str leave_reason, dismissal, user, address, tls
    cdef public Traffic traffic
    cdef public long long connected_us, active_us, query_began_us, transaction_began_us
    cdef public long long queries_counted, transactions
    cdef public tuple pins, privileged_settings
    cdef public int backends_refused
    cdef public dict backends
    cdef public bint strict
    cdef public long long pipeline_checked
    cdef public object check, budget
    cdef public bint checking
    cdef public ActorSystem system
    cdef public Conversation conversation
    cdef public BackendConnection backend
    cdef public ChannelHandler batch
    cdef public BatchableStatements batchable
    cdef public Fingerprint fingerprint
    cdef public Py_ssize_t reply_size
    cdef public bint shares, relaying, waiting, logged_in, cancel_due, reading, write_blocked
    cdef public bint hung_up, left, held_back, unchecked

    cpdef data_received(self, bytes data)
    cpdef write(self, bytes data)
    cpdef bint is_free(self) except -1
    cpdef want_backend(self)

    @cython.locals(fingerprint=Fingerprint, is_plain=bint, overload_round=cython.longlong)
    cdef _want_batch(self, bytes request)

    @cython.locals(now_us=cython.longlong)
    cpdef time_fingerprint(self, Fingerprint fingerprint, Py_ssize_t received)
    cpdef attach(self, BackendConnection backend)
    cpdef relay(self)
    cpdef forward(self, bytes data)

    @cython.locals(now_us=cython.longlong)
    cpdef count_ready(self, BackendConnection backend)
    cpdef replies_passed(self)
    cpdef release(self)
    cpdef lease_ended(self, bint reusable)

cdef class BackendConnection(ChannelHandler):
    cdef public object pool, number, address, query, on_reply, on_lost, deadline
    cdef public Channel transport
    cdef public bytes key
    cdef public ServerState state
    cdef public ClientConnection client
    cdef public ChannelHandler batch
    cdef public str tls
    cdef public object encryption, baseline
    cdef public long long serial, process_id, transactions, queries, bytes_sent, bytes_received
    cdef public int cancels
    cdef public long long last_client
    cdef public bint has_foreign_sequences, resets
    cdef public bint reading, write_blocked, closing, closed

    @cython.locals(batch=ChannelHandler)
    cpdef data_received(self, bytes data)
    cpdef set_reading(self, bint wanted)

cdef object BackendWanted, JoinBatch

cdef class EffectDispatcher(Actor):
    cdef dict clients
    cdef Actor batch_dispatcher
    cdef object others

    @cython.locals(client=ClientConnection, attach=Attach)
    cpdef handle(self, message, long long now_us, list out)
