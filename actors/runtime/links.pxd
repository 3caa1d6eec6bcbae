from pgbaton.actors.runtime.system cimport ActorSystem
from pgbaton.protocol.relay cimport replies, requests
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState

cdef class BackendLink

cdef class ClientLink:
    cdef public object number, site, transport, write, _wanted, _ended
    cdef public bytes key
    cdef public str leave_reason
    cdef public tuple pins
    cdef public ActorSystem system
    cdef public Conversation conversation
    cdef public BackendLink backend
    cdef public bint shares, relaying, waiting, welcomed, cancel_due, reading, write_blocked
    cdef public bint hung_up, left

    cpdef bint is_free(self) except -1
    cpdef want_backend(self)
    cpdef attach(self, BackendLink backend)
    cpdef relay(self)
    cpdef forward(self, bytes data)
    cpdef replies_passed(self)
    cpdef release(self)

cdef class BackendLink:
    cdef public object site, number, address, transport, write, query, on_reply, deadline
    cdef public bytes key
    cdef public ServerState state
    cdef public ClientLink client
    cdef public int cancels
    cdef public bint reading, write_blocked, closing, closed

    cpdef set_reading(self, bint wanted)
