cimport cython

from pgbaton.actors.runtime.base cimport syscalls
from pgbaton.actors.runtime.io cimport uring
from pgbaton.protocol cimport queues

cdef int _READABLE, _WRITABLE, _LARGE_ROUND, _BEHIND_ROUNDS
cdef Py_ssize_t _HIGH_WATER, _JOINED_WRITE_LIMIT

cdef class Reactor

cdef class ChannelHandler:
    cpdef data_received(self, bytes data)

cdef class Channel:
    cdef public Reactor reactor
    cdef public ChannelHandler handler
    cdef public int descriptor, interest, slot
    cdef public bytes output, received
    cdef public list backlog
    cdef public Py_ssize_t offset, backlog_size
    cdef public bint wants_input, at_eof, blocked, paused_handler, eof_due, closing

    cpdef write(self, bytes data)
    cpdef flush(self)
    cpdef bytes receive(self)
    cpdef bytes decode(self, bytes data)

cdef class Reactor:
    cdef public object loop, poller, ring
    cdef public list channels, unflushed, heard
    cdef public int descriptor
    cdef public bint flush_planned, writes_at_once
    cdef public long long round_us, rounds, load_score

    cpdef long long now_us(self) except -1

    @cython.locals(is_behind=bint)
    cpdef long long overload_round(self) except -1
    cpdef flush_soon(self, Channel channel)

    @cython.locals(index=Py_ssize_t, end=Py_ssize_t, channel=Channel)
    cpdef flush(self)

    @cython.locals(index=Py_ssize_t, count=int, channel=Channel)
    cdef _write_together(self, ring, Py_ssize_t start, Py_ssize_t end)

    @cython.locals(index=Py_ssize_t, channel=Channel, count=int, step=int)
    cpdef run_round(self)
    cdef _sort(self, Channel channel, int events)

    @cython.locals(slot=int, count=Py_ssize_t, channel=Channel, data=bytes)
    cdef _read_all(self)
    cdef _deliver(self, Channel channel)
