cimport cython

from pgbaton.actors.runtime.proxy.client cimport ClientConnection
from pgbaton.actors.runtime.proxy.server cimport BackendConnection, BackendHolder
from pgbaton.actors.runtime.proxy.batchable cimport Fingerprint
from pgbaton.protocol cimport queues
from pgbaton.protocol.relay cimport batching, replies, requests
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.batching cimport ReplySplitter

cdef Py_ssize_t _LARGE_REPLY
cdef int _JOINED

cdef class BatchEntry:
    cdef public ClientConnection client
    cdef public bytes request
    cdef public list slots
    cdef public Fingerprint fingerprint
    cdef public bint runs_again, reply_dropped

    cdef fill(self, ClientConnection client, bytes request, Fingerprint fingerprint)

cdef class Batch(BackendHolder):
    cdef public BackendConnection backend
    cdef public object entries
    cdef public ReplySplitter splitter
    cdef public BatchEntry overdue, interrupted, last
    cdef public long long sent_us, turn_us, interrupted_us
    cdef public Py_ssize_t unanswered
    cdef public list changed, suspects, withheld

    @cython.locals(entry=BatchEntry, request=bytes, output=bytes)
    cpdef add(self, ClientConnection client, Fingerprint fingerprint, long long now_us)

    @cython.locals(whole=list)
    cpdef replies_received(self, BackendConnection backend, bytes data)

    @cython.locals(entry=BatchEntry, now_us=cython.longlong, output=bytes)
    cdef _answer(self, bytes reply)

    @cython.locals(reusable=bint)
    cdef _leave_batch(self, BatchEntry entry)

cdef class Batches:
    cdef set backends

    @cython.locals(batch=Batch, fingerprint=Fingerprint, conversation=Conversation)
    cpdef join(self, ClientConnection client, BackendConnection backend, long long now_us, list out)

    @cython.locals(batch=Batch)
    cdef Batch _begin(self, BackendConnection backend, long long now_us)
