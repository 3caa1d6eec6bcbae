cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.runtime.io cimport syscalls

cdef class ActorSystem:
    cdef public Actor host
    cdef public object supervise, remote, on_log_full
    cdef public dict actors
    cdef public list mailbox, log, notes
    cdef public bint running
    cdef public long long now_us

    @cython.locals(mailbox=list, index=Py_ssize_t, size=Py_ssize_t, actor=Actor,
                   log=list, added=Py_ssize_t)
    cpdef tell(self, message)
