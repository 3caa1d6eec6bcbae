cimport cython

from pgbaton.protocol cimport octets
from pgbaton.protocol.relay cimport requests
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.statements cimport Plan, Statement
from pgbaton.protocol.sql cimport fingerprints

cdef Py_ssize_t _REQUEST_LIMIT

@cython.locals(size=Py_ssize_t)
cdef Py_ssize_t _end_of(bytes data, Py_ssize_t position, int kind) except -1

@cython.locals(name_end=Py_ssize_t)
cdef Statement _named_in_bind(Conversation c, bytes data)

@cython.locals(total=Py_ssize_t, bind=Py_ssize_t, position=Py_ssize_t, parse_end=Py_ssize_t,
               text_end=Py_ssize_t, whole=bint, statement=Statement)
cpdef bytes fingerprint_of_request(Conversation c, bytes data)

@cython.locals(statement=Statement, plan=Plan)
cpdef bint runs_at_once(Conversation c, ServerState server, bytes request) except -1

cdef class ReplySplitter:
    cdef public list pieces
    cdef public bytes carry
    cdef public Py_ssize_t size, message_left

    @cython.locals(total=Py_ssize_t, start=Py_ssize_t, position=Py_ssize_t, length=Py_ssize_t,
                   end=Py_ssize_t, replies=list)
    cpdef list feed(self, bytes data)
