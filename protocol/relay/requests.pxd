cimport cython

from pgbaton.protocol cimport octets, queues
from pgbaton.protocol.relay cimport renaming, slots
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.slots cimport Slot
from pgbaton.protocol.sql cimport scan

cdef Slot _SYNC, _QUERY, _PLAIN, _EXECUTE
cdef Py_ssize_t _REQUEST_HEAD

@cython.locals(view=cython.p_const_uchar, at=Py_ssize_t, end=Py_ssize_t)
cpdef bint may_name_temp_buffers(bytes data) except -1

@cython.locals(kind=int, length=Py_ssize_t)
cpdef Py_ssize_t request_size(bytes data, Py_ssize_t position) except -2

@cython.locals(size=Py_ssize_t)
cpdef bint starts_with_whole_request(bytes data) except -1
cpdef Py_ssize_t bytes_to_decide(Conversation c, int kind, Py_ssize_t size) except -1

@cython.locals(total=Py_ssize_t, position=Py_ssize_t, run_start=Py_ssize_t, size=Py_ssize_t,
               end=Py_ssize_t, needed=Py_ssize_t, kind=int, pieces=list, replacement=bytes)
cpdef bytes forward_requests(Conversation c, ServerState server, bytes data)

cdef bytes _request(Conversation c, ServerState server, int kind, bytes data, Py_ssize_t start,
                    Py_ssize_t end, Py_ssize_t size)
cdef bytes _extended(Conversation c, ServerState server, int kind, bytes data, Py_ssize_t start,
                     Py_ssize_t end)
cdef _end_pipeline(Conversation c, ServerState server, Slot slot)
cdef _expect_query(Conversation c, ServerState server, Slot slot)
cdef bytes _sync(Conversation c, ServerState server)
cdef bytes _copy_message(Conversation c, ServerState server, int kind)

cdef bytes _query(Conversation c, ServerState server, bytes data, Py_ssize_t start,
                  Py_ssize_t end, Py_ssize_t size)
