cimport cython

from pgbaton.actors.runtime.io.reactor cimport Channel, ChannelHandler
from pgbaton.protocol.relay.conversation cimport ServerState

cdef class BackendConnection(ChannelHandler)

cdef class BackendHolder(ChannelHandler):
    cpdef replies_received(self, BackendConnection backend, bytes data)

cdef class BackendConnection(ChannelHandler):
    cdef public object pool, number, address, query, on_reply, on_closed, deadline
    cdef public Channel transport
    cdef public bytes key
    cdef public ServerState state
    cdef public BackendHolder holder
    cdef public str tls
    cdef public object encryption, baseline
    cdef public long long serial, process_id, transactions, queries, bytes_sent, bytes_received
    cdef public int cancels
    cdef public long long last_client
    cdef public bint has_foreign_sequences, resets
    cdef public bint reading, write_blocked, closing, closed

    @cython.locals(holder=BackendHolder)
    cpdef data_received(self, bytes data)
    cpdef set_reading(self, bint wanted)
