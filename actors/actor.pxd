cdef class Actor:
    cpdef handle(self, message, long long now_us, list out)
