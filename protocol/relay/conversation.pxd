from pgbaton.protocol.relay cimport slots
from pgbaton.protocol.relay.slots cimport Slot
from pgbaton.protocol.relay.statements cimport Statement, StatementCache

cdef class ServerState:
    cdef public object parameters, settings, owed
    cdef public StatementCache cache
    cdef public Statement unnamed
    cdef public int status, seen
    cdef public bytes partial
    cdef public Py_ssize_t reply_left
    cdef public bint in_doubt

cdef class Conversation:
    cdef public bint aliases, reported_change, stalled, dropping, terminated, unsynced
    cdef public bint skipping, shape_changed, query_refused, copying, fence_after_sync
    cdef public bint ready_in_doubt, fence_due, saw_fatal, mixed
    cdef public Py_ssize_t stream_size, held_size, needed, request_left, blockers, pipeline, changes
    cdef public Py_ssize_t changes_pipeline, unnamed_pipeline, unnamed_changes, queries, errors
    cdef public Py_ssize_t transactions, foreign_sequences_pipeline
    cdef public Py_ssize_t named_bytes, max_named, max_named_bytes
    cdef public bint screened, refuses_queries
    cdef public Py_ssize_t max_size
    cdef public int dirty
    cdef public ServerState server
    cdef public object startup_settings, settings, scope, parameters, discarded_at, pin_refusal
    cdef public object close_connections
    cdef public tuple prepared_in_sql
    cdef public set custom_names
    cdef public dict named, lent, portals
    cdef public Statement unnamed
    cdef public list held_more, error_codes
    cdef public bytes held, query_tail, portal_of_unnamed

    cpdef hold(self, bytes data)
    cpdef bytes peek_held(self)
    cpdef bytes take_held(self)
    cpdef bint is_at_rest(self) except -1
    cpdef detach(self)
