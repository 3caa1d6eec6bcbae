cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.runtime.io cimport syscalls

cdef Py_ssize_t _PACK_ENTRIES, _FULL_ENTRIES

cdef class ActorSystem:
    cdef public Actor host
    cdef public object supervise, remote, on_log_full, encode_into
    cdef public bytearray packed
    cdef public Py_ssize_t packed_count
    cdef public dict actors
    cdef public list mailbox, log, notes
    cdef public bint running, packing
    cdef public long long now_us

    @cython.locals(mailbox=list, index=Py_ssize_t, size=Py_ssize_t, actor=Actor,
                   log=list, added=Py_ssize_t)
    cpdef tell(self, message)

    @cython.locals(log=list, start=Py_ssize_t, header_size=Py_ssize_t)
    cpdef pack(self)
