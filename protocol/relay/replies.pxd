cimport cython

from pgbaton.protocol cimport octets, queues
from pgbaton.protocol.relay cimport outcomes, slots
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.slots cimport Slot

cdef int _WORK, _BEGIN, _EXECUTE

@cython.locals(total=Py_ssize_t, position=Py_ssize_t, run_start=Py_ssize_t, length=Py_ssize_t,
               end=Py_ssize_t, kind=int, pieces=list, replacement=bytes)
cpdef bytes forward_replies(Conversation c, ServerState server, bytes data)

@cython.locals(slot=Slot, first=int)
cdef bytes _reply(Conversation c, ServerState server, int kind, bytes data, Py_ssize_t start,
                  Py_ssize_t end)

@cython.locals(slot=Slot)
cdef _drop_markers(ServerState server)

@cython.locals(slot=Slot)
cdef bytes _ready(Conversation c, ServerState server, int status)
cdef bint _is_explained(ServerState server, int status, Slot slot) except -1
