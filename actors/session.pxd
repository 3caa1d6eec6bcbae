from pgbaton.actors.actor cimport Actor

cdef object Attach, BackendWanted, Board, Checkin, Checkout, HOST, Lease, LeaseEnded, NO_BACKEND

cdef class Session(Actor):
    cdef public object address, pool, backend, pins
    cdef public Py_ssize_t ticket
    cdef public bint waiting, shared, client_left

    cpdef handle(self, message, long long now_us, list out)
    cdef _give_back(self, reusable, list out)
