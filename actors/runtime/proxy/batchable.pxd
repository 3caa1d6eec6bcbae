cimport cython

from pgbaton.protocol.relay cimport batching
from pgbaton.protocol.relay.conversation cimport Conversation

cdef long long QUICK_RUNS, SMALL_REPLY, _RECENT_US, _STEADY_REQUESTS
cdef object BackendWanted

cdef class Fingerprint:
    cdef public bytes text
    cdef public long long quick_runs, ran_us, usual_us, banned_until_us
    cdef public bint judged, self_contained

cdef class BatchableStatements:
    cdef public bint enabled
    cdef public str mode
    cdef public long long timeout_us, quick_us, text_size, interruptions
    cdef public long long batch_key, batch_key_us, alike, overload_round
    cdef public dict fingerprints
    cdef public object settings

    @cython.locals(text=bytes, fingerprint=Fingerprint)
    cpdef Fingerprint find(self, Conversation conversation, bytes request)
    cpdef bint is_listed(self, Fingerprint fingerprint, long long now_us) except -1

    @cython.locals(follows=bint)
    cpdef wanted(self, session, Conversation conversation, Fingerprint fingerprint, long long overload_round)

    @cython.locals(is_recent=bint)
    cpdef ran(self, Fingerprint fingerprint, long long took_us, Py_ssize_t reply_size, long long now_us)
