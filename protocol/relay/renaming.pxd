cimport cython

from pgbaton.protocol cimport octets, queues
from pgbaton.protocol.relay cimport slots
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.slots cimport Slot
from pgbaton.protocol.relay.statements cimport Plan, Statement
from pgbaton.protocol.sql cimport scan

cdef Slot _PLAIN

@cython.locals(slot=Slot)
cdef Slot _expect(ServerState server, int kind, bint hidden, bytes name)
cdef bint _names_unsettled(Conversation c) except -1
cpdef replace_unnamed(Conversation c, ServerState server, Slot slot, Statement statement)
cdef bytes _find_alias(Conversation c, ServerState server, Statement statement)

@cython.locals(name_end=Py_ssize_t, text_end=Py_ssize_t, statement=Statement)
cpdef bytes parse(Conversation c, ServerState server, bytes data, Py_ssize_t start, Py_ssize_t end)

@cython.locals(portal_end=Py_ssize_t, name_end=Py_ssize_t, statement=Statement, unnamed=bint)
cpdef bytes bind(Conversation c, ServerState server, bytes data, Py_ssize_t start, Py_ssize_t end)

@cython.locals(statement=Statement)
cpdef bytes describe(Conversation c, ServerState server, bytes data, Py_ssize_t start,
                     Py_ssize_t end)
