from pgbaton.protocol.relay.statements cimport Plan, Statement

cdef int SYNC, QUERY, PLAIN, EXECUTE, PARSE_UNNAMED, PARSE_NAMED, LEARN_SHAPE, CLOSE_UNNAMED
cdef int CLOSE_NAMED, DESCRIBE_UNNAMED, REPREPARE, REPREPARE_UNNAMED, VERIFY_SHAPE, CLOSE_UNUSED
cdef int LEND_NAME, FORCED_ERROR, FENCE, COPY_END, SYNC_IN_COPY

cdef class Slot:
    cdef public int kind, count
    cdef public bint hidden, blocks
    cdef public bytes name, data, tag
    cdef public Statement statement, previous
    cdef public Plan plan
    cdef public object effects
    cdef public list hidden_statements, insertions

    cdef fill(self, int kind, bint hidden)
