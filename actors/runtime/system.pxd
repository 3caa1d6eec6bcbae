cimport cython

cdef class ActorSystem:
    cdef public object perform, supervise, clock_ns
    cdef public dict actors
    cdef public list mailbox
    cdef public bint running
    cdef public long long now_us

    @cython.locals(mailbox=list, index=Py_ssize_t, size=Py_ssize_t)
    cpdef tell(self, message)
