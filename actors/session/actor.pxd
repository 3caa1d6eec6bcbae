cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.messages cimport BackendWanted, Lease, LeaseEnded

cdef object Attach, JoinBatch, Checkin, Checkout, RUNTIME
cdef Py_ssize_t NO_BACKEND

cdef class Session(Actor):
    cdef public object address, pool, pins, ticket
    cdef public str next_pool, dismissal
    cdef public Py_ssize_t backend
    cdef public bint waiting, shared, disconnecting, client_left

    @cython.locals(ended=LeaseEnded)
    cpdef handle(self, message, long long now_us, list out)
    cdef _ask(self, BackendWanted wanted, list out)
    cdef _take(self, Lease lease, list out)
    cdef _give_back(self, reusable, list out)
