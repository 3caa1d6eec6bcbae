cimport cython

from pgbaton.protocol.relay cimport slots
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.slots cimport Slot
from pgbaton.protocol.relay.statements cimport Plan, Statement
from pgbaton.protocol.sql cimport scan

cdef Slot _PLAIN

cdef Py_ssize_t _find_nul(bytes data, Py_ssize_t start, Py_ssize_t end) except -2
cdef Slot _book(ServerState server, int kind, bint hidden, bytes name)
cdef bint _names_unsettled(Conversation c) except -1
cpdef replace_unnamed(Conversation c, ServerState server, Slot slot, Statement statement)
cdef bytes _find_alias(Conversation c, ServerState server, Statement statement)

@cython.locals(length=Py_ssize_t)
cdef bytes _renamed_bind(bytes data, Py_ssize_t start, Py_ssize_t name_start, Py_ssize_t name_end,
                         Py_ssize_t end, bytes alias)

@cython.locals(name_end=Py_ssize_t, text_end=Py_ssize_t, statement=Statement)
cpdef bytes parse(Conversation c, ServerState server, bytes data, Py_ssize_t start, Py_ssize_t end)

@cython.locals(portal_end=Py_ssize_t, name_end=Py_ssize_t, statement=Statement, unnamed=bint)
cpdef bytes bind(Conversation c, ServerState server, bytes data, Py_ssize_t start, Py_ssize_t end)

@cython.locals(statement=Statement)
cpdef bytes describe(Conversation c, ServerState server, bytes data, Py_ssize_t start,
                     Py_ssize_t end)
