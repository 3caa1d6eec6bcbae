cdef class Actor:
    cdef public object _recorded

    cpdef handle(self, message, long long now_us, list out)
