cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.messages cimport Board
from pgbaton.actors.runtime.io.reactor cimport Peer
from pgbaton.actors.runtime.proxy.connections cimport BackendLink, ClientLink
from pgbaton.actors.runtime.proxy.batching.batchable cimport Shape
from pgbaton.protocol cimport queues
from pgbaton.protocol.relay cimport batching, replies, requests
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.batching cimport ReplySplitter

cdef Py_ssize_t _LARGE_REPLY

cdef class Rider:
    cdef public ClientLink client
    cdef public bytes request
    cdef public list slots
    cdef public Shape shape
    cdef public bint runs_again, reply_dropped

    cdef fill(self, ClientLink client, bytes request, Shape shape)

cdef class Convoy(Peer):
    cdef public BackendLink backend
    cdef public object riders
    cdef public ReplySplitter splitter
    cdef public Rider overdue, interrupted, last
    cdef public long long sent_us, turn_us, interrupted_us
    cdef public Py_ssize_t unanswered
    cdef public list changed, suspects, withheld

    @cython.locals(rider=Rider, request=bytes, output=bytes)
    cpdef add(self, ClientLink client, Shape shape, long long now_us)

    @cython.locals(whole=list)
    cpdef data_received(self, bytes data)

    @cython.locals(rider=Rider, now_us=cython.longlong, output=bytes)
    cdef _answer(self, bytes reply)

    @cython.locals(reusable=bint)
    cdef _alight(self, Rider rider)

cdef class Usher(Actor):
    cdef dict clients
    cdef set backends

    @cython.locals(client=ClientLink, backend=BackendLink, board=Board)
    cpdef handle(self, message, long long now_us, list out)

    @cython.locals(convoy=Convoy)
    cdef _board(self, ClientLink client, BackendLink backend, Shape shape, long long now_us)
