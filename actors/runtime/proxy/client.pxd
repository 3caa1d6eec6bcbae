cimport cython

from pgbaton.actors.runtime.base.mailbox cimport ActorSystem
from pgbaton.actors.runtime.io.reactor cimport Channel, Reactor
from pgbaton.actors.runtime.proxy.batchable cimport BatchableStatements, Fingerprint
from pgbaton.actors.runtime.proxy.server cimport BackendConnection, BackendHolder
from pgbaton.actors.runtime.proxy.traffic cimport Traffic
from pgbaton.protocol.relay cimport replies, requests
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState

cdef bytes _NEXT_STATES
cdef int _EVENT_COUNT, _FORBIDDEN, _NO_LEASE, _RELAYING, _REQUESTED, _GRANTED_READY
cdef int _FINISHED, _UNFIT

cdef class ClientConnection(BackendHolder):
    cdef public object number, route, work, pool, pool_address, check, _wanted, _ended
    cdef public Channel transport
    cdef public bytes key
    cdef public str leave_reason, user, address, tls
    cdef public Traffic traffic
    cdef public long long connected_us, active_us, query_began_us, transaction_began_us
    cdef public long long queries_counted, transactions, pipeline_checked
    cdef public tuple pins, privileged_settings
    cdef public int lease, backends_refused
    cdef public dict backends
    cdef public ActorSystem system
    cdef public Conversation conversation
    cdef public BackendConnection backend, batch_backend
    cdef public BatchableStatements batchable
    cdef public Fingerprint fingerprint
    cdef public Py_ssize_t reply_size
    cdef public bint shares, forbids_transactions, strict, checking, cancel_due, logged_in
    cdef public bint unchecked, held_back, dismissed, reading, write_blocked, hung_up, left

    cpdef follow(self, address)

    @cython.locals(found=int)
    cpdef move(self, int event)
    cpdef bint is_free(self) except -1
    cpdef want_backend(self)

    @cython.locals(fingerprint=Fingerprint, is_plain=bint, overload_round=cython.longlong,
                   reactor=Reactor, batchable=BatchableStatements, conversation=Conversation)
    cdef _want_batch(self, bytes request)
    cpdef attach(self, BackendConnection backend)
    cpdef release(self)
    cpdef lease_ended(self, bint reusable)
    cpdef data_received(self, bytes data)
    cpdef relay(self)
    cpdef forward(self, bytes data)

    @cython.locals(output=bytes)
    cpdef replies_received(self, BackendConnection backend, bytes data)
    cpdef replies_passed(self)
    cpdef write(self, bytes data)

    @cython.locals(now_us=cython.longlong)
    cpdef time_fingerprint(self, Fingerprint fingerprint, Py_ssize_t received)

    @cython.locals(now_us=cython.longlong)
    cpdef count_ready(self, BackendConnection backend)
