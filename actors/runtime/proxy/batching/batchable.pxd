cimport cython

from pgbaton.protocol.relay cimport batching
from pgbaton.protocol.relay.conversation cimport Conversation

cdef long long QUICK_RUNS, SMALL_REPLY, _RECENT_US, _STEADY_REQUESTS
cdef object BackendWanted

cdef class Shape:
    cdef public bytes text
    cdef public long long quick_runs, ran_us, usual_us, banned_until_us
    cdef public bint judged, self_contained

cdef class Shortlist:
    cdef public bint enabled
    cdef public str mode
    cdef public long long timeout_us, quick_us, text_size, interruptions
    cdef public long long company, company_us, alike, rush
    cdef public dict shapes
    cdef public object settings

    @cython.locals(text=bytes, shape=Shape)
    cpdef Shape find(self, Conversation conversation, bytes request)
    cpdef bint is_listed(self, Shape shape, long long now_us) except -1

    @cython.locals(follows=bint)
    cpdef wanted(self, session, Conversation conversation, Shape shape, long long rush)

    @cython.locals(is_recent=bint)
    cpdef ran(self, Shape shape, long long took_us, Py_ssize_t reply_size, long long now_us)
