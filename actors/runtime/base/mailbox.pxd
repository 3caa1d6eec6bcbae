cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.messages cimport Lease, Message
from pgbaton.actors.runtime.base cimport syscalls
from pgbaton.actors.runtime.base cimport log_encoding
from pgbaton.protocol cimport queues

cdef Py_ssize_t _FULL_ENTRIES

cdef class ActorSystem:
    cdef public Actor dispatcher
    cdef public object supervise, remote, on_log_full, encode_into
    cdef public bytearray packed
    cdef public Py_ssize_t packed_size, packed_count
    cdef public dict actors
    cdef public list mailbox, notes
    cdef public bint running, recording
    cdef public long long now_us

    @cython.locals(mailbox=list, index=Py_ssize_t, size=Py_ssize_t, actor=Actor,
                   added=Py_ssize_t, recording=bint, delivered=Message)
    cpdef tell(self, message)

    @cython.locals(size=Py_ssize_t)
    cdef _record(self, message, Py_ssize_t added)
