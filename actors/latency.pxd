cimport cython

@cython.locals(shift=int)
cpdef int bucket_of(long long duration_us) except -1

cdef class Latency:
    cdef public long long count, total_us, window_end_us
    cdef public list current, previous, earlier

    @cython.locals(bucket=int, counted=cython.longlong)
    cpdef add(self, long long duration_us, long long now_us)
