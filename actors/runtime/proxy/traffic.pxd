from pgbaton.actors.latency cimport Latency

cdef class Traffic:
    cdef public Latency queries, transactions
    cdef public long long query_count, bytes_sent, bytes_received
    cdef public dict errors
