cdef class Plan:
    cdef object __weakref__
    cdef public bytes body, shape
    cdef public object scope
    cdef public long long uses

cdef class Statement:
    cdef public bytes body, description, fingerprint
    cdef public object effects
    cdef public Plan plan

    cdef fill(self, bytes body, effects)

cdef class StatementCache:
    cdef public Py_ssize_t limit, size_bytes, aliases_made, parses, hits, misses
    cdef public object aliases
    cdef Plan newest
    cdef public list to_close

    cpdef bytes find(self, Plan plan)
